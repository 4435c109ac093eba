"""Validates the names and keys that identify sagas, steps and events in the database."""

from typing import TypeAlias
from uuid import UUID

from sagas._text import is_storable
from sagas.errors import DefinitionError, InvalidArgument

MAX_NAME_LENGTH = 100
MAX_KEY_LENGTH = 255
MAX_ACTOR_LENGTH = 255
MAX_LOCKS = 100

Key: TypeAlias = str | int | UUID


def check_name(name: object, label: str) -> str:
    if not (isinstance(name, str) and 0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()):
        raise DefinitionError(f"{label} must be 1 to {MAX_NAME_LENGTH} printable characters, not {name!r}.")
    return name


def clean_key(key: object, label: str = "A key") -> str:
    if isinstance(key, bool) or not isinstance(key, str | int | UUID):
        raise InvalidArgument(f"{label} must be text, an integer or a UUID, not {type(key).__name__}.")
    text = str(key)
    if not 0 < len(text) <= MAX_KEY_LENGTH:
        raise InvalidArgument(f"{label} must have 1 to {MAX_KEY_LENGTH} characters; this one has {len(text)}.")
    if not is_storable(text):
        raise InvalidArgument(f"{label} cannot contain a NUL or a lone surrogate: {text!r}.")
    return text

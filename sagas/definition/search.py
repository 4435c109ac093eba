"""A saga's `search_fields`: checking them, and reading their values from a stored context."""

import hashlib
from collections.abc import Iterable, Iterator
from enum import Enum
from types import NoneType, UnionType
from typing import Annotated, Any, ForwardRef, Literal, Union, get_args, get_origin
from uuid import UUID

from pydantic import BaseModel, EmailStr, Secret, SecretBytes, SecretStr

from sagas._conf import config
from sagas._text import suggest
from sagas.errors import DefinitionError
from sagas.serialization.document import MASK, Document
from sagas.serialization.encryption import DIGEST

Paths = tuple[tuple[str, ...], ...]

_COLLECTIONS = (list, tuple, set, frozenset)


def checked_paths(saga: str, model: type[BaseModel], given: object) -> Paths:
    """Anything but a list of strings is an attribute of the user's that happens to have this name."""
    if not (isinstance(given, list | tuple) and all(isinstance(each, str) for each in given)):
        return ()
    for path in given:
        kinds: list[Any] = [model]
        for name in path.split("."):
            models = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]
            fields = [each.model_fields[name] for each in models if name in each.model_fields]
            if not fields and not any(isinstance(kind, ForwardRef | str) for kind in kinds):
                hint = suggest(name, [known for each in models for known in each.model_fields])
                raise DefinitionError(f"{saga}: the search field {path!r} names no field of {model.__name__}.{hint}")
            kinds = [kind for field in fields for kind in _alternatives(field.annotation)] if fields else kinds
        for kind in kinds:
            _check_kind(f"{saga}: the search field {path!r}", get_origin(kind) or kind)
    return tuple(tuple(path.split(".")) for path in given)


def _alternatives(annotation: Any) -> Iterator[Any]:
    """Yields the types that a value can have, looking through unions and collections."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield from map(type, arguments)
    elif origin is Annotated:
        yield from _alternatives(arguments[0])
    elif origin in (Union, UnionType, *_COLLECTIONS):
        for each in arguments:
            yield from _alternatives(each) if each is not Ellipsis else ()
    elif hasattr(annotation, "__supertype__"):  # It is a NewType.
        yield from _alternatives(annotation.__supertype__)
    elif annotation is not NoneType:
        yield annotation


def _check_kind(label: str, kind: Any) -> None:
    if isinstance(kind, ForwardRef | str):
        return
    if isinstance(kind, type) and issubclass(kind, SecretStr | SecretBytes | Secret):
        raise DefinitionError(f"{label} is a secret, which a search would reveal.")
    if kind is bool or not (kind is EmailStr or (isinstance(kind, type) and issubclass(kind, str | int | UUID | Enum))):
        name = getattr(kind, "__name__", kind)
        raise DefinitionError(f"{label} holds a {name}. It must hold text, an integer, a UUID or a list of those.")


def digest_of(value: object) -> str:
    """Letter case and outer spaces do not count. This recipe is a stored format."""
    return hashlib.sha256(str(value).strip().casefold().encode(errors="surrogatepass")).hexdigest()[:32]


class SearchTerm(str):
    """A searched value that a query compares with keys. Sentry records a query's parameters, but masks this one."""

    def __sentry_repr__(self) -> str:
        return MASK


def stored_digests(values: Iterable[object]) -> set[str]:
    """Returns every form in which these values may be indexed: plain, and under each key."""
    plain = set(map(digest_of, values))
    return plain | {DIGEST.encrypt_with(key, digest) for key in config().ENCRYPTION_KEYS if key for digest in plain}


def digests_in(context_json: str, paths: Paths) -> set[str]:
    data = Document.parse(context_json).data
    return {digest_of(value) for path in paths for value in _values_at(data, path) if str(value).strip()}


def _values_at(data: Any, path: tuple[str, ...]) -> Iterator[str | int]:
    if isinstance(data, list):
        for item in data:
            yield from _values_at(item, path)
    elif path and isinstance(data, dict):
        yield from _values_at(data.get(path[0]), path[1:])
    elif not path and isinstance(data, str | int):
        yield data

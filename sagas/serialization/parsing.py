"""Parses JSON that people have typed, without silently losing digits or repeated fields."""

import json
from typing import Any

from sagas.errors import InvalidArgument


class _Written(float):
    """A float that prints as it was written, because pydantic makes a Decimal from the printed form."""

    text: str

    def __new__(cls, text: str) -> "_Written":
        number = super().__new__(cls, text)
        number.text = text
        return number

    def __str__(self) -> str:
        return self.text


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise ValueError(f"the field {name!r} is given twice")
        found[name] = value
    return found


DECODER = json.JSONDecoder(parse_float=_Written, object_pairs_hook=_object)


def parse_object(text: str, label: str) -> dict[str, Any]:
    try:
        value = DECODER.decode(text.removeprefix("\ufeff"))
    except RecursionError:
        raise InvalidArgument(f"{label} nests too deeply.") from None
    except ValueError as error:
        raise InvalidArgument(f"{label} is not valid JSON: {error}.") from None
    if not isinstance(value, dict):
        raise InvalidArgument(f'{label} must be a JSON object, as in {{"field": 1}}.')
    return value

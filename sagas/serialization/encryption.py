"""How encrypted and erased values are stored. These are stored formats, so only ever add to them.

An encrypted value is a fixed beginning, the key's fingerprint, a colon, and the nonce and the ciphertext in base64.
Plain JSON is stored without spaces, so a beginning that has a space can never be mistaken for it.

Released code knows nothing of encryption. It crashes on text that is not JSON, and it ignores keys that it does not
know, so it would run a saga on its context's defaults. Each value is therefore wrapped in JSON that released code
refuses with a reason, which makes it hand the saga back.
"""

import json
import os
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from sagas._conf import config
from sagas._keys import Key
from sagas.errors import InvalidContext, InvalidEvent


class Unreadable(InvalidContext, InvalidEvent):
    """A stored value is erased or damaged, or this process lacks its key."""


def writing_key() -> Key | None:
    keys = config().ENCRYPTION_KEYS
    return keys[0] if keys else None


@dataclass(frozen=True)
class Format:
    """The stored form of one kind of value."""

    #: This is authenticated with the value, so that one kind cannot be passed off as another.
    purpose: bytes
    beginning: str
    #: Returns what follows the ciphertext, given the plain text.
    ending: Callable[[str], str]
    #: These texts hold no data, and are stored as they are.
    empty: tuple[str, ...] = ()
    nonce_size: int = 12

    def is_encrypted(self, stored: str) -> bool:
        return stored.startswith(self.beginning)

    def beginning_with(self, key: Key) -> str:
        return f"{self.beginning}{key.fingerprint}:"

    def encrypt(self, plain: str, ending: str | None = None) -> str:
        """Returns the text to store, which is the plain text itself if encryption is off."""
        key = writing_key()
        return plain if key is None or plain in self.empty else self.encrypt_with(key, plain, ending)

    def encrypt_with(self, key: Key, plain: str, ending: str | None = None) -> str:
        nonce = os.urandom(self.nonce_size)
        ciphertext = key.encrypt(plain.encode(errors="surrogatepass"), self._associated(nonce))
        return f"{self.beginning_with(key)}{b64encode(nonce + ciphertext).decode()}{ending or self.ending(plain)}"

    def decrypt(self, stored: str) -> str:
        """Returns the plain text of a value that may or may not be encrypted. Raises `Unreadable`."""
        if not self.is_encrypted(stored):
            return stored
        fingerprint, _, encoded = stored[len(self.beginning) :].partition('"')[0].partition(":")
        for key in config().ENCRYPTION_KEYS:
            if key is not None and key.fingerprint == fingerprint:
                try:
                    data, size = b64decode(encoded, validate=True), self.nonce_size
                    return key.decrypt(data[size:], self._associated(data[:size])).decode(errors="surrogatepass")
                except ValueError:
                    raise damaged() from None
        if len(fingerprint) != 8 or fingerprint.strip("0123456789abcdef"):
            raise damaged()
        raise Unreadable(
            f"A stored value is encrypted with the key whose fingerprint is {fingerprint}, "
            "which is not in this process's SAGAS['ENCRYPTION_KEYS']. Add that key."
        )

    def are_equal(self, one: str, other: str) -> bool:
        """Says whether two stored texts hold the same value. A rotation changes the text, but not the value."""
        with suppress(Unreadable):
            return one == other or self.decrypt(one) == self.decrypt(other)
        return False

    def _associated(self, nonce: bytes) -> list[bytes]:
        return [self.purpose, nonce] if self.nonce_size else [self.purpose]

    def rotate(self, stored: str) -> str:
        """Returns the value as this process would write it, which may be `stored` itself. Raises `Unreadable`."""
        if (key := writing_key()) is None:
            return self.decrypt(stored)
        if stored.startswith((self.beginning_with(key), ERASED)):
            return stored
        try:
            return self.encrypt(self.decrypt(stored))
        except json.JSONDecodeError:
            raise damaged() from None

    def rotate_if_readable(self, stored: str) -> str:
        with suppress(Unreadable):
            return self.rotate(stored)
        return stored


def damaged() -> Unreadable:
    return Unreadable("A stored value is damaged, so it cannot be read. Restore its row from a backup.")


def erased() -> Unreadable:
    return Unreadable("The saga's data has been erased.")


#: A field that has no type accepts any value. But released code then refuses a context that nests this deeply.
_TOO_DEEP = "[" * 65 + "]" * 65


def refused_fields(fields: Iterable[tuple[str, object]]) -> str:
    """Returns the end of a wrapped context or event, in which each of these fields has a value of the wrong type."""
    return _refused_fields(tuple([(name, type(value) is list) for name, value in fields]))


@lru_cache(maxsize=256)
def _refused_fields(fields: tuple[tuple[str, bool], ...]) -> str:
    parts = []
    for index, (name, is_list) in enumerate(fields):
        nested = "[[]]" if index else _TOO_DEEP
        parts.append(f",{json.dumps(name)}:" + (f'{{"":{nested}}}' if is_list else nested))
    return f'"{"".join(parts)}}}'


def _ending_of_document(plain: str) -> str:
    return refused_fields(each for each in json.loads(plain).items() if each[0] != "$secrets")


def _ending_of_carried(plain: str) -> str:
    """The prefix stays in clear, because it is part of the saga's key anyway."""
    return f'"}},"prefix":{json.dumps(json.loads(plain)["prefix"])}}}'


#: A context, an input or an event's payload.
DOCUMENT = Format(b"document", '{ "$encrypted":"', _ending_of_document, empty=("{}",))
#: What a history entry has changed in the context.
CHANGES = Format(b"changes", '[ {"$encrypted":"', lambda plain: '","path":"(encrypted)"}]', empty=("", "[]"))
#: Released workers take this for the value of a carrier that they do not have.
CARRIED = Format(b"carried", '{ "values":{"encrypted values (needs django-rq-sagas 0.3)":"', _ending_of_carried)
#: The digest of a search value. It has no nonce, so equal values stay equal. Unlike an HMAC, it can be moved to a new
#: key without the value itself, which a saga may no longer hold.
DIGEST = Format(b"digest", "$", lambda plain: "", nonce_size=0)

#: Every erased value begins like this.
ERASED = '{ "$erased":"'
ERASED_CARRIED = ERASED + '","values":{"erased values":null},"prefix":""}'


def erased_document(fields: Iterable[str] = ()) -> str:
    """Released code refuses to load this as a class that has one of the fields, so it cannot restart the saga."""
    return ERASED + refused_fields((name, None) for name in fields)

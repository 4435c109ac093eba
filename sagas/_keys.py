"""The keys in `ENCRYPTION_KEYS`, and the cipher. This is the only module that uses `cryptography`.

The cipher is AES-256-SIV (RFC 5297). With a random nonce it has no practical limit on the messages for one key, which a
busy project would reach with GCM. Without a nonce it is deterministic, which is what a search needs.
"""

import base64
import re
from collections.abc import Sequence

from sagas.errors import ConfigurationError

#: As the first entry of the setting, this word means that values are written in clear, while the keys still decrypt.
PLAIN = "plain"

_LABEL = "SAGAS['ENCRYPTION_KEYS']"
_MAKE_ONE = "Make one with `openssl rand -base64 32 | tr '+/' '-_'`."


class Key:
    """One key. It keeps no copy of the secret that a debugger or an error report could show."""

    def __init__(self, secret: bytes) -> None:
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESSIV
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        # Stored values depend on these derivations, so they must never change.
        #: The fingerprint is stored with each value and named in errors. The key cannot be worked out from it.
        self.fingerprint = HKDF(SHA256(), 4, None, b"django-rq-sagas fingerprint").derive(secret).hex()
        self._cipher = AESSIV(HKDF(SHA256(), 64, None, b"django-rq-sagas cipher").derive(secret))
        self._invalid_tag = InvalidTag

    def __repr__(self) -> str:
        return f"<Key {self.fingerprint}>"

    def encrypt(self, data: bytes, associated: Sequence[bytes]) -> bytes:
        return self._cipher.encrypt(data, associated)

    def decrypt(self, data: bytes, associated: Sequence[bytes]) -> bytes:
        """Raises `ValueError` unless this key has encrypted exactly this data."""
        try:
            return self._cipher.decrypt(data, associated)
        except self._invalid_tag:
            raise ValueError("The ciphertext is not authentic.") from None


def parse_keys(entries: object) -> tuple[Key | None, ...]:
    """Validates the setting. `None` in the result stands for `PLAIN`. No error quotes an entry."""
    if not isinstance(entries, list | tuple):
        raise ConfigurationError(f"{_LABEL} must be a list of keys, not a {type(entries).__name__}.")
    return tuple(_parse_key(entry, number) for number, entry in enumerate(entries, 1))


def _parse_key(entry: object, number: int) -> Key | None:
    label = f"Entry {number} of {_LABEL}"
    if not isinstance(entry, str | bytes):
        given = "None" if entry is None else f"a {type(entry).__name__}"
        raise ConfigurationError(f"{label} must be text, not {given}. {_MAKE_ONE}")
    text = (entry if isinstance(entry, str) else entry.decode("latin-1")).strip()
    if text == PLAIN:
        if number > 1:
            raise ConfigurationError(f"{label} is {PLAIN!r}, which can only come first. Plain values are always read.")
        return None
    if not re.fullmatch(r"[A-Za-z0-9_-]{43}=?", text):
        problem = "has characters that do not belong" if len(text) in (43, 44) else f"has {len(text)} characters"
        raise ConfigurationError(
            f"{label} {problem}. A key is 32 bytes in URL-safe base64, which makes 44 characters. {_MAKE_ONE}"
        )
    try:
        return Key(base64.urlsafe_b64decode(text[:43] + "="))
    except ImportError:
        raise ConfigurationError(
            f"{_LABEL} needs the package cryptography. Run `pip install 'django-rq-sagas[encryption]'`."
        ) from None

"""How the stand-in providers sign their webhooks, and how the shop checks that."""

import hmac
import time

_OLDEST_SIGNATURE = 300


def sign(body: bytes, secret: str, timestamp: str = "") -> str:
    timestamp = timestamp or str(int(time.time()))
    return f"{timestamp},{hmac.new(secret.encode(), timestamp.encode() + b'.' + body, 'sha256').hexdigest()}"


def is_signed(body: bytes, secret: str, header: str) -> bool:
    timestamp = header.partition(",")[0]
    if not hmac.compare_digest(header.encode(), sign(body, secret, timestamp).encode()):
        return False
    return timestamp.isdecimal() and abs(time.time() - int(timestamp)) < _OLDEST_SIGNATURE

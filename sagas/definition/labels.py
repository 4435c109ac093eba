"""The labels under which steps are shown to people."""

import re
from typing import TypeAlias

from django.utils.functional import Promise

Label: TypeAlias = str | Promise

_BETWEEN_WORDS = re.compile(r"[\s_]+|(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")


def label_for(name: str, step: object) -> str:
    """Returns the step's label in the active language. By default, `SendPDFReceipt` reads "Send PDF receipt"."""
    label = getattr(step, "label", None)
    # A `label` that is not text is the user's own attribute, which happens to have this name.
    if isinstance(label, str | Promise) and (text := str(label)):
        return text
    words = " ".join(word.lower() if word[1:].islower() else word for word in _BETWEEN_WORDS.split(name) if word)
    return words[:1].upper() + words[1:] or name

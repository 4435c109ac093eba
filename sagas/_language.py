"""Chooses the language of this app's text: the reader's if the project has translated the app, or else English.

Without this, English sentences would contain single words and month names from Django's own catalogs.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from django.utils import translation

#: No other catalog has these messages. If any of them is translated, the project has translated this app.
_UNIQUE_MESSAGES = ("Compensated", "Compensating", "Retry compensation", "Still in effect: %(steps)s.", "sagas")


def is_untranslated() -> bool:
    language = translation.get_language() or "en"
    return language.partition("-")[0] != "en" and all(translation.gettext(each) == each for each in _UNIQUE_MESSAGES)


@contextmanager
def own_language() -> Iterator[None]:
    """Switches to English inside the block, unless the app is translated into the reader's language.

    Do not reverse URLs in the block. Under `i18n_patterns`, such a link would change the reader's language.
    """
    if is_untranslated():
        with translation.override("en"):
            yield
    else:
        yield

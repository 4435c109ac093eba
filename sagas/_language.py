"""The language of our own text: the reader's if the project has translated this app, and English if not.

Left alone, an untranslated sentence would take a word here and a month there from Django's catalogs.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from django.utils import translation

#: Messages of ours that no other catalog has. Any of them in another language shows that there is a translation.
_TELLTALES = ("Compensated", "Compensating", "Retry compensation", "Still in effect: %(steps)s.", "sagas")


def is_untranslated() -> bool:
    language = translation.get_language() or "en"
    return language.partition("-")[0] != "en" and all(translation.gettext(each) == each for each in _TELLTALES)


@contextmanager
def own_language() -> Iterator[None]:
    """Reverse no URL inside it: under `i18n_patterns` the link would change the reader's language."""
    if is_untranslated():
        with translation.override("en"):
            yield
    else:
        yield

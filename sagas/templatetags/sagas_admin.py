"""Template tags for this app's own admin templates."""

import html
import re

from django import template
from django.template.base import Parser, Token
from django.urls import translate_url
from django.utils import translation
from django.utils.safestring import mark_safe

from sagas._language import is_untranslated, own_language

register = template.Library()

# This matches the local paths in links and forms. Users' text cannot match, because its quotation marks are escaped.
_LOCAL_PATH = re.compile(r'(?:(?<=\shref=")|(?<=\saction="))/(?!/)[^"?]*')


class _OwnLanguage(template.Node):
    def __init__(self, nodelist: template.NodeList) -> None:
        self.nodelist = nodelist

    def render(self, context: template.Context) -> str:
        if not is_untranslated():
            return self.nodelist.render(context)
        readers = str(translation.get_language())

        def for_the_reader(path: re.Match[str]) -> str:
            return html.escape(translate_url(html.unescape(path[0]), readers))

        with own_language():
            return mark_safe(_LOCAL_PATH.sub(for_the_reader, self.nodelist.render(context)))


@register.tag("ownlanguage")
def _own_language(parser: Parser, token: Token) -> template.Node:
    """Renders up to `endownlanguage` in English if this app is not translated. Links keep the reader's language."""
    nodelist = parser.parse(("endownlanguage",))
    parser.delete_first_token()
    return _OwnLanguage(nodelist)

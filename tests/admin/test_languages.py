"""Our text is all English until a project translates it. The admin around it stays in the reader's language."""

import html
import re
import struct
from datetime import timedelta

import pytest
from django.conf.urls.i18n import i18n_patterns
from django.contrib import admin
from django.urls import path
from django.utils import translation

from sagas.admin import _display
from sagas.models import SagaEvent
from tests.support.pages import LIST, choose, confirm, text, url

urlpatterns = i18n_patterns(path("admin/", admin.site.urls))


@pytest.fixture
def addresses(failed):
    event = SagaEvent.objects.create(key="k", name="Paid", saga=failed, payload_json="{}", created_at=failed.created_at)
    events = "/admin/sagas/sagaevent/"
    return [LIST, LIST + "overview/", url(failed), url(failed, "escalate"), events, f"{events}{event.pk}/change/"]


def our_words(response):
    """Without the spans of time, which move on between two requests."""
    content = response.content.decode().partition('class="saga-frame"')[2].partition("</main>")[0]
    words = re.sub(
        r"[\d.]+ (ms|s|min)\b|As of [\d:]+", "", html.unescape(re.sub(r"<[^>]*>", " ", content.partition(">")[2]))
    )
    return [str(response.context["title"]), *words.split()]


def catalog(messages):
    """A .mo file, which spares the tests GNU gettext."""
    pairs = sorted({"": "Content-Type: text/plain; charset=UTF-8\n", **messages}.items())
    strings = [pair[side].encode() for side in (0, 1) for pair in pairs]
    table, offset = b"", 28 + 8 * len(strings)
    for string in strings:
        table += struct.pack("<2I", len(string), offset)
        offset += len(string) + 1
    header = struct.pack("<7I", 0x950412DE, 0, len(pairs), 28, 28 + 8 * len(pairs), 0, 0)
    return header + table + b"".join(string + b"\0" for string in strings)


@pytest.mark.parametrize(("language", "log_out"), [("de", "Abmelden"), ("ja", "ログアウト")])
def test_untranslated_pages_read_as_they_do_in_english(admin_client, failed, addresses, settings, language, log_out):
    def visit():
        pages = [admin_client.get(address) for address in addresses]
        pages.append(choose(admin_client, "retry", [failed]))
        pages.append(confirm(admin_client, admin_client.get(url(failed, "resolve")), note=""))
        return pages, [our_words(page) for page in pages]

    _, english = visit()
    settings.LANGUAGE_CODE = language
    pages, words = visit()
    assert words == english
    assert all(log_out in text(page) for page in pages)
    assert "Still in effect: A and B." in text(pages[2])
    assert "This field is required." in text(pages[-1])


def test_numbers_in_english_text_are_written_the_english_way():
    with translation.override("de"):
        assert (_display.count(1234), _display.span(timedelta(seconds=1.5))) == ("1,234", "1.5 s")


@pytest.mark.urls(__name__)
def test_links_keep_the_readers_language(admin_client, addresses, settings):
    settings.LANGUAGE_CODE, settings.LANGUAGES = "de", [("de", "German")]
    for address in addresses:
        page = admin_client.get("/de" + address).content.decode()
        assert set(re.findall(r'="(/\w\w)/admin/', page)) == {"/de"}


def test_a_projects_translation_is_used(admin_client, failed, settings, tmp_path):
    messages = {"Still in effect: %(steps)s.": "Noch wirksam: %(steps)s.", "Timeline": "Verlauf"}
    (tmp_path / "de/LC_MESSAGES").mkdir(parents=True)
    (tmp_path / "de/LC_MESSAGES/django.mo").write_bytes(catalog(messages))
    settings.LOCALE_PATHS, settings.LANGUAGE_CODE = [tmp_path], "de"
    page = admin_client.get(url(failed))
    assert "Noch wirksam: A und B." in text(page)
    assert "Verlauf" in text(page)
    assert b'class="saga-frame" lang="de"' in page.content

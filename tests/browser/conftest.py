import os
import shutil

import pytest
from django.db import connections
from playwright.sync_api import expect, sync_playwright

from sagaproject.shop.catalog import stock_the_shop
from tests.support.gateway import gateway  # noqa: F401

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


@pytest.fixture
def page(live_server, admin_client, gateway, monkeypatch):  # noqa: F811
    """A page that is logged in to the admin, and fails the test if it meets a script error."""
    if CHROMIUM is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("No Chromium is on the PATH.")
    stock_the_shop()
    # Playwright's synchronous interface runs an event loop in this thread.
    monkeypatch.setenv("DJANGO_ALLOW_ASYNC_UNSAFE", "true")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        context = browser.new_context(base_url=live_server.url)
        context.add_cookies([{"name": "sessionid", "value": admin_client.session.session_key, "url": live_server.url}])
        page, problems = context.new_page(), []
        page.on("pageerror", problems.append)
        page.on("request", lambda request: request.url.startswith(live_server.url) or problems.append(request.url))
        yield page
        browser.close()
        connections.close_all()  # Django keeps separate ones for the time that the event loop runs.
    assert problems == []

"""Every page under each theme. It takes minutes, so it runs only when it is named."""

import pytest

from tests.browser.themes import each_theme, run_under


@pytest.mark.timeout(600)
@each_theme
def test_every_page_under(theme):
    run_under(theme, "tests/browser/test_looks.py")

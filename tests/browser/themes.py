import os
import subprocess
import sys
from pathlib import Path

import pytest
from django.conf import settings

from tests.support.cluster import ROOT

THEME = getattr(settings, "LAB_THEME", "django")
FLAWS = Path(__file__).with_name("flaws.js").read_text()
each_theme = pytest.mark.parametrize("theme", ["admin_interface", "grappelli", "jazzmin", "unfold"])


def run_under(theme, *arguments):
    """In a process of its own, as a theme changes the admin when it is imported."""
    options = ["--ds=tests.browser.settings", "--no-migrations", "-m", "", "-p", "no:cacheprovider", "--tb=short"]
    environment = {name: value for name, value in os.environ.items() if name != "DEMO_DIR"} | {"LAB_THEME": theme}
    command = [sys.executable, "-m", "pytest", *options, "--show-capture=no", *arguments]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    if " skipped" in result.stdout:
        pytest.skip("No Chromium is on the PATH.")

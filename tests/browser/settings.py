"""The tests' settings under the admin theme that LAB_THEME names, set up as its own manual says."""

import os

from tests.settings import *  # noqa: F403
from tests.settings import INSTALLED_APPS

LAB_THEME = os.environ["LAB_THEME"]
INSTALLED_APPS = [LAB_THEME, *["colorfield"] * (LAB_THEME == "admin_interface"), *INSTALLED_APPS]
if LAB_THEME == "grappelli":
    ROOT_URLCONF = "tests.browser.grappelli_urls"
JAZZMIN_SETTINGS = {"use_google_fonts_cdn": False}
JAZZMIN_UI_TWEAKS = {"default_theme_mode": "auto"}
LANGUAGES = [("en", "English")]  # With more, django-admin-interface wants the views that switch between them.

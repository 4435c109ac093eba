// The admin's scripts write into our pages too ("2 of 50 selected"), from a catalog in the reader's language.
"use strict";
window.gettext = (message) => message;
window.ngettext = (singular, plural, count) => (count === 1 ? singular : plural);

"""The packages that the demo and the tests run on, by name, version and hash. They name no index."""

import sys

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("Python 3.11 or later is needed.")

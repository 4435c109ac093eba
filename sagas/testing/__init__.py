"""Helpers for testing sagas, under pytest-django or Django's test cases. None of them needs Redis.

`sagas.testing.factories` needs the `testing` extra.
"""

from sagas.testing._draining import drain
from sagas.testing._exploring import explore
from sagas.testing._faults import fail_step, fail_undo
from sagas.testing._tracing import assert_ran

__all__ = ["assert_ran", "drain", "explore", "fail_step", "fail_undo"]

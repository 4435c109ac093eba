"""Log records that say which saga they are about. They never carry a context's values."""

import logging
from typing import Any

from sagas._tracebacks import scrub
from sagas.engine.progress import Progress
from sagas.models import SagaInstance

logger = logging.getLogger("sagas")


def log(
    level: int, row: SagaInstance, p: Progress, message: str, *args: Any, error: BaseException | None = None
) -> None:
    if logger.isEnabledFor(level):
        if error is not None:
            scrub(error)
        extra = {
            "saga_id": str(row.id),
            "saga_type": row.saga_type,
            "saga_key": row.key,
            "saga_step": p.action_name,
            "saga_attempt": p.action_attempt,
        }
        logger.log(level, "%s %r: " + message, row.saga_type, row.key, *args, extra=extra, exc_info=error)

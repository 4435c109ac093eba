"""A progress bar for long-running verbs."""

import time
from types import TracebackType
from typing import Self

from django.core.management.base import OutputWrapper

_WIDTH = 30


class ProgressBar:
    """The bar is drawn only on a terminal, so that logs and pipes stay clean."""

    def __init__(self, output: OutputWrapper, label: str, total: int) -> None:
        self._output, self._label, self._total = output, label, total
        self._shown = total > 0 and output.isatty()
        self._drawn_at = 0.0
        self._done = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        self._draw("\n")

    def move_to(self, done: int) -> None:
        self._done = done
        if self._shown and time.monotonic() - self._drawn_at > 0.1:
            self._draw("")

    def _draw(self, ending: str) -> None:
        if self._shown:
            self._drawn_at, share = time.monotonic(), min(self._done / self._total, 1)
            bar = ("#" * int(share * _WIDTH)).ljust(_WIDTH, ".")
            self._output.write(f"\r{self._label} [{bar}] {share:4.0%}", style_func=str, ending=ending)
            self._output.flush()

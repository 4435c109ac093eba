"""One slot's thread: the terms on which it drives sagas beside the others."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from sagas.engine.progress import Progress
from sagas.runtime.calling.isolation import snapshot
from sagas.runtime.calling.loop import disown_running
from sagas.runtime.driving.books import Books
from sagas.runtime.driving.driver import drive
from sagas.runtime.driving.shift import Shift, this_process
from sagas.runtime.driving.tenure import Tenure
from sagas.runtime.logs import log, logger
from sagas.runtime.working.dispatch import Assignment
from sagas.runtime.working.lending import Borrower, Lender
from sagas.runtime.working.post import Post
from sagas.runtime.working.slots import Slots
from sagas.runtime.working.turnstile import Ticket, Turnstile
from sagas.store import database, leaks


class WriteLock:
    """SQLite's one write lock, as the threads of a process share it."""

    def __init__(self) -> None:
        #: The coordinator or an atomic step holds this while it writes.
        self.writers = Turnstile(1)
        #: Atomic steps line up here before they pass a pause or a gate, so that none has a long wait afterwards.
        self.atomic_steps = Turnstile(1)


class Seat(Shift):
    shared = True
    escapes = ()

    def __init__(
        self, post: Post, books: Books, slots: Slots[Assignment], lender: Lender, write_lock: WriteLock | None
    ) -> None:
        super().__init__(this_process(), None, books, snapshot())
        self._post, self._slots, self._write_lock = post, slots, write_lock
        self._borrower = Borrower(lender, self._waiting)
        self._turn: Ticket | None = None
        self._next_writer: Ticket | None = None
        self.tenure: Tenure | None = None
        #: The tenure at which it was found stuck.
        self.stuck_at: Tenure | None = None

    def work(self, assignment: Assignment) -> None:
        self.queue, self.runner = assignment.queue, assignment.runner
        try:
            self.tenure = Tenure(assignment.claim, self)
            drive(self.tenure)
        except BaseException as error:
            # Its lease is no longer renewed, so it is recovered as after a crash.
            if self.tenure is None:
                logger.error("The saga %s cannot be read: %r", assignment.claim.row.id, error)
            else:
                log(logging.ERROR, self.tenure.row, self.tenure.progress, "dropped by its worker", error=error)
            disown_running()
            leaks.discard_all()
        finally:
            self.tenure = None
            self._give_back()

    def is_stuck(self) -> bool:
        return self.stuck_at is not None and self.stuck_at is self.tenure

    def forfeit(self, *, roll_back: bool) -> None:
        """Called on another thread. A stuck attempt must not keep what its neighbours wait for."""
        self._borrower.forfeit(roll_back=roll_back)
        for ticket in self._turn, self._next_writer:
            if ticket is not None:
                ticket.leave()

    def _give_back(self) -> None:
        self._borrower.give_back()
        self._let_next_writer_in()

    def _let_next_writer_in(self) -> None:
        if self._next_writer is not None:
            self._next_writer.leave()
            self._next_writer = None

    def reserve_connection(self) -> None:
        if self._write_lock is not None and self._next_writer is None:
            self._borrower.give_back()
            self._next_writer = self._write_lock.atomic_steps.join()
            with self._waiting():
                self._next_writer.admitted.wait()
        self._borrower.reserve()

    def has_connection(self) -> bool:
        return self._borrower.has_place()

    def _waiting(self) -> AbstractContextManager[Any]:
        return nullcontext() if self.tenure is None else self.tenure.lease.watch.paused()

    def is_over(self) -> bool:
        return self._post.closing or self._slots.is_clearing()

    def gives_up(self, waited: float) -> bool:
        return self._post.gives_up(waited)

    def became_unfit(self, why: str) -> None:
        self._post.retire(why)

    def after_action(self, *, troubled: bool) -> None:
        if troubled:
            self._borrower.lender.distrust()
        self._give_back()

    def make_room(self, p: Progress) -> bool:
        self._give_back()
        return self._slots.make_room(p.action.recoveries, self._post.is_closing)

    def leave_room(self) -> None:
        self._slots.leave_room()

    @contextmanager
    def atomic_turn(self) -> Iterator[None]:
        if self._write_lock is None:
            yield
            return
        # The connection first, so that the coordinator never waits behind a step that waits for one.
        database.connection().ensure_connection()
        self._turn = self._write_lock.writers.join()
        try:
            with self._waiting():
                self._turn.admitted.wait()
            yield
        finally:
            self._turn.leave()
            self._let_next_writer_in()

"""How a process of `sagas worker` serves wake-ups. This is the way at concurrency 1; `crew` has the other."""

from sagas.runtime.calling.isolation import snapshot
from sagas.runtime.driving.books import Books, DedicatedBooks
from sagas.runtime.driving.leases import Lease
from sagas.runtime.jobs import Slice, one_by_one
from sagas.runtime.working.post import Post
from sagas.store import database


class Duty:
    """Steps run on the main thread, where a timeout can interrupt them."""

    def __init__(self, post: Post, books: Books | None = None) -> None:
        db = database.connection()
        self.post = post
        self.variables = snapshot()
        # A connection of its own is worth having where statements can be prepared on it.
        self.books = books or (DedicatedBooks() if db.vendor == "postgresql" and not db.in_atomic_block else Books())

    def serve(self, queue: str, job_id: str) -> None:
        one_by_one(PostedSlice(self, queue, job_id))

    def is_idle(self) -> bool:
        return True

    def close(self) -> None:
        """Returns once no attempt is under way that can be waited for."""
        if isinstance(self.books, DedicatedBooks):
            self.books.close()


class PostedSlice(Slice):
    def __init__(self, duty: Duty, queue: str, job_id: str) -> None:
        super().__init__(queue, job_id, duty.books)
        self._post = duty.post

    def is_over(self) -> bool:
        return self._post.closing or super().is_over()

    def gives_up(self, waited: float) -> bool:
        return self._post.gives_up(waited)

    def expect(self, lease: Lease | None) -> None:
        self._post.expect_within(None if lease is None else lease.time_left())

    def became_unfit(self, why: str) -> None:
        self._post.retire(why)

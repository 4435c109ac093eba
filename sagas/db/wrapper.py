"""The database wrapper that steps see in a worker: the project's own backend, with connections from our pool.

To the step it is an ordinary session, which begins at the first query and ends with the attempt or at `close()`.
`connection_created` is sent once for each such session. The connection is then reset or closed before anyone else
gets it.

With `SHARE_CONNECTIONS`, the wrapper holds a connection only during an ORM statement or a transaction, and needs no
reset. That is safe only while nothing can have left state on the session. So anything else *pins* the connection until
the session ends. The wrapper decides by who asked, and never reads the SQL:

- Django's own code, and ours, runs inside `trusted()`. The ORM's compilers and the transaction methods enter it.
- A cursor that is opened outside it pins the connection, and so does a look at the driver's own connection.
"""

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from types import TracebackType
from typing import TYPE_CHECKING, Any

from django.db import Error
from django.db.models.sql.constants import CURSOR
from django.utils.functional import cached_property

from sagas._conf import config
from sagas.db import cancelling
from sagas.db.pool import PooledConnection

if TYPE_CHECKING:
    from django.db.backends.base.base import BaseDatabaseWrapper as _Base
else:
    _Base = object

#: Another backend may set things on the session by itself, as django-tenants does, so its connections are pinned.
_SHAREABLE = frozenset(f"django.db.backends.{name}.base" for name in ("postgresql", "mysql", "sqlite3"))
#: These methods of Django's wrapper use the connection, and leave nothing on the session.
_TRUSTED_METHODS = (
    "commit",
    "rollback",
    "savepoint",
    "savepoint_commit",
    "savepoint_rollback",
    "set_autocommit",
    "close_if_health_check_failed",
    "close_if_unusable_or_obsolete",
)
#: A step can set these on psycopg's connection, where no reset on the server reaches them.
_DRIVER_SETTINGS = ("isolation_level", "read_only", "readonly", "deferrable", "row_factory", "cursor_factory")


def make_wrapper(usual: Any, sessions: Any) -> Any:
    """Returns None for an in-memory database, which would vanish with its last connection."""
    if usual.vendor == "sqlite" and usual.is_in_memory_db():
        return None
    # The settings are not copied, so that a password that is rotated in place takes effect.
    backend: Any = type(usual)
    wrapper = _pooled(backend)(usual.settings_dict, usual.alias)
    wrapper.execute_wrappers = list(usual.execute_wrappers)
    wrapper.join_pool(sessions, may_share=type(usual).__module__ in _SHAREABLE and config().SHARE_CONNECTIONS)
    return wrapper


class _Trusted:
    """The context manager that `trusted()` returns."""

    __slots__ = ("_db",)

    def __init__(self, db: "PooledWrapper") -> None:
        self._db = db

    def __enter__(self) -> None:
        self._db.trust_depth += 1

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        db = self._db
        db.trust_depth -= 1
        if error is not None and not isinstance(error, Exception):
            db.must_discard = True  # A timeout has interrupted the driver at some unknown point.
        if not db.trust_depth:
            db.return_if_unused()


class PooledWrapper(_Base):
    """This is mixed into the backend's `DatabaseWrapper`. Until `join_pool`, as in a `copy()`, it changes nothing."""

    #: Django's own pool is not used beside ours.
    pool = None
    trust_depth = 0
    #: The connection is in an unknown state, or its driver object has been handed out, so it must be closed.
    must_discard = False
    _sessions: Any = None
    _borrowed: PooledConnection | None = None
    _may_share = _is_pinned = _is_in_session = _is_connecting = False
    _cursors: "weakref.WeakSet[Any] | None" = None
    _driver_settings: list[Any] | None = None
    #: The names of the backend's cached properties.
    _facts: frozenset[str] = frozenset()

    def join_pool(self, sessions: Any, *, may_share: bool) -> None:
        self._sessions, self._may_share, self._trusted = sessions, may_share, _Trusted(self)
        compiler: Any = self.ops.compiler
        self.ops.compiler = lambda name: _trusted_compiler(compiler(name))  # type: ignore[method-assign,assignment]
        self._pristine: dict[str, Any] = {}
        self._pristine.update(_with_new_lists(vars(self)))

    def leave_pool(self) -> object:
        """Forgets the connection without closing it, and returns it. This is for a forked child."""
        inherited = vars(self)["connection"]
        self._sessions, self._borrowed, self.connection = None, None, None
        self.in_atomic_block, self.atomic_blocks, self.savepoint_ids = False, [], []
        return inherited

    def start_afresh(self, *, discard: bool) -> None:
        """Ends the session, and undoes whatever was set on the wrapper itself, such as a tenant."""
        if self._sessions is None:
            return
        if self._borrowed is not None:
            self.must_discard |= discard or self.trust_depth != 0
            self._return_connection()
        state, pristine = vars(self), self._pristine
        if state != pristine:
            # The cached properties are facts about the server, which would cost a query each time.
            pristine.update((name, state[name]) for name in self._facts & state.keys())
            for name in state.keys() - pristine.keys():
                del state[name]
            state.update(_with_new_lists(pristine))
            self.queries_log.clear()

    def trusted(self) -> Any:
        """Statements inside this block leave nothing on the session."""
        return self._trusted

    def pin(self) -> None:
        self._is_pinned = True

    # Django's own methods.

    @property
    def connection(self) -> Any:
        if not self.trust_depth and self._is_in_session and self._sessions is not None:
            self._is_pinned = self.must_discard = True
            self.ensure_connection()
        return vars(self)["connection"]

    @connection.setter
    def connection(self, raw: Any) -> None:
        vars(self)["connection"] = raw

    def cursor(self) -> Any:
        if self.trust_depth or self._sessions is None:
            return super().cursor()
        return self._open_untrusted(super().cursor)

    def chunked_cursor(self) -> Any:
        return super().chunked_cursor() if self._sessions is None else self._open_untrusted(super().chunked_cursor)

    def _open_untrusted(self, open_cursor: Callable[[], Any]) -> Any:
        self._is_pinned = True
        with self._trusted:
            cursor = open_cursor()
        if self._cursors is None:
            self._cursors, self._driver_settings = weakref.WeakSet(), self._read_driver_settings()
        self._cursors.add(cursor)
        return cursor

    def get_autocommit(self) -> bool:
        return self.autocommit if self._is_in_session and self._sessions is not None else super().get_autocommit()

    def is_usable(self) -> bool:
        if self._sessions is None:
            return bool(super().is_usable())
        with self._trusted:
            self.ensure_connection()
            return bool(super().is_usable())

    def ensure_connection(self) -> None:
        if vars(self)["connection"] is not None:
            return
        if self._sessions is None:
            super().ensure_connection()
            return
        with self._trusted:
            if not self._is_in_session:
                super().ensure_connection()
                return
            with self.wrap_database_errors:
                self.connection = self.get_new_connection(None)
                if self._borrowed is not None and not self._borrowed.is_set_up:
                    self.set_autocommit(True)
                    self.init_connection_state()

    def connect(self) -> None:
        """Begins a session. The receivers of `connection_created` are not trusted, so one that does anything pins."""
        depth, self.trust_depth, self._is_connecting = self.trust_depth, 0, True
        try:
            super().connect()
        except BaseException:
            self.must_discard = True
            raise
        finally:
            self.trust_depth, self._is_connecting = depth, False

    def get_new_connection(self, conn_params: Any) -> Any:
        if self._sessions is None:
            return super().get_new_connection(conn_params)
        if self._borrowed is not None:  # Somebody has dropped the last connection without closing it.
            self.must_discard = True
            self._return_connection()
        try:
            self._sessions.before_borrowing(self)
            if (borrowed := self._sessions.pool.take(self.alias)) is None:
                raw = super().get_new_connection(conn_params or self.get_connection_params())
                cancelling.note_identity(raw)
                borrowed = PooledConnection(raw, getattr(self, "isolation_level", None))
        except BaseException:
            self._sessions.after_returning(self)
            raise
        self._borrowed, self._is_in_session, self.must_discard = borrowed, True, self.must_discard and self._is_pinned
        if self.vendor == "postgresql":
            self.isolation_level = borrowed.isolation_level
        return borrowed.raw

    def init_connection_state(self) -> None:
        if self._borrowed is None:
            super().init_connection_state()
        elif not self._borrowed.is_set_up:
            with self._trusted:
                super().init_connection_state()
                self._borrowed.is_set_up = True

    def run_and_clear_commit_hooks(self) -> None:
        """`on_commit` callbacks are user code. They may take long, so the connection goes back first."""
        depth, self.trust_depth = self.trust_depth, 0
        try:
            self.return_if_unused()
            super().run_and_clear_commit_hooks()
        finally:
            self.trust_depth = depth

    def close(self) -> None:
        if self._sessions is None:
            super().close()
            return
        with self._trusted:
            super().close()
            self._is_in_session = self._is_pinned = self.must_discard = False

    def _close(self) -> None:
        if self._sessions is None:
            super()._close()  # type: ignore[misc]
        elif self._borrowed is not None:
            self._return_connection()

    # Returning the connection.

    def return_if_unused(self) -> None:
        is_needed = self._is_pinned or self._is_connecting or self.in_atomic_block or not self.autocommit
        if self._may_share and self._borrowed is not None and not is_needed:
            self._return_connection()
            self.connection, self.errors_occurred, self.must_discard = None, False, False

    def has_raw_transaction(self) -> bool:
        """Says whether a transaction is open that was begun in SQL, without Django's knowledge."""
        if self._borrowed is None or not (self._cursors is not None or self.must_discard):
            return False
        raw = self._borrowed.raw
        if self.in_atomic_block or not self.autocommit:
            return False
        if self.vendor == "postgresql":
            return not raw.closed and raw.info.transaction_status in (2, 3)  # In a transaction, or in a failed one.
        if self.vendor != "mysql":
            return bool(getattr(raw, "in_transaction", False))
        try:  # MySQL's driver cannot tell, but the server refuses this statement inside a transaction.
            with raw.cursor() as cursor:
                cursor.execute("SET TRANSACTION READ WRITE")
        except self.Database.Error as error:  # type: ignore[attr-defined]
            return bool(error.args[:1] == (1568,))
        return False

    def _return_connection(self) -> None:
        borrowed, is_reusable = self._borrowed, False
        assert borrowed is not None
        try:
            if not (self.must_discard or self.errors_occurred or self.in_atomic_block):
                is_clean = self._may_share and not self._is_pinned and self.autocommit
                is_reusable = is_clean or self._reset(borrowed)
        finally:
            self._borrowed = self._cursors = self._driver_settings = None
            try:
                if not (is_reusable and self._sessions.pool.put(self.alias, borrowed)):
                    cancelling.close(self, borrowed.raw)
            finally:
                self._sessions.after_returning(self)

    def _reset(self, borrowed: PooledConnection) -> bool:
        """Only PostgreSQL can reset a session in SQL. The other databases connect quickly, so theirs are closed."""
        raw = borrowed.raw
        if self.vendor != "postgresql" or raw.closed or raw.info.transaction_status or not raw.autocommit:
            return False
        if self._driver_settings not in (None, self._read_driver_settings()):
            return False
        with suppress(Error), self.wrap_database_errors:
            for each in list(self._cursors or ()):
                each.close()  # A cursor that a step has kept must not reach the next attempt's session.
            with raw.cursor() as cursor:
                cursor.execute("DISCARD ALL")
            borrowed.is_set_up = False
            return True
        return False

    def _read_driver_settings(self) -> list[Any]:
        raw = vars(self)["connection"] if self.vendor == "postgresql" else None
        return [getattr(raw, name, None) for name in _DRIVER_SETTINGS]


def _with_new_lists(state: dict[str, Any]) -> dict[str, Any]:
    return {name: value.copy() if type(value) is list else value for name, value in state.items()}


def _trusting(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def call(db: PooledWrapper, *args: Any, **kwargs: Any) -> Any:
        if db._sessions is None:
            return method(db, *args, **kwargs)
        with db._trusted:
            return method(db, *args, **kwargs)

    return call


@cache
def _pooled(backend: Any) -> Any:
    if issubclass(backend, PooledWrapper):
        return backend
    methods = {name: _trusting(getattr(backend, name)) for name in _TRUSTED_METHODS}
    members = [each for base in backend.__mro__ for each in vars(base).items()]
    facts = frozenset(name for name, member in members if isinstance(member, cached_property))
    return type(
        "DatabaseWrapper", (PooledWrapper, backend), {**methods, "_facts": facts, "__module__": backend.__module__}
    )


@cache
def _trusted_compiler(compiler: Any) -> Any:
    class Compiler(compiler):  # type: ignore[misc]
        def execute_sql(self, *args: Any, **kwargs: Any) -> Any:
            db = self.connection
            if db.trust_depth:
                return super().execute_sql(*args, **kwargs)
            with db.trusted():
                db.ensure_connection()  # A receiver of `connection_created` may install an execute wrapper.
                # An execute wrapper can run any SQL, and the other two leave a cursor open for the caller.
                leaves_cursor = kwargs.get("chunked_fetch") or CURSOR in (*args[:1], kwargs.get("result_type"))
                if db.execute_wrappers or leaves_cursor:
                    db.pin()
                return super().execute_sql(*args, **kwargs)

    Compiler.__name__ = Compiler.__qualname__ = compiler.__name__
    return Compiler

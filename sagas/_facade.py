"""`Saga` and `StateMachine`, which add methods such as `start` and `send` to a declaration.

The runtime is imported on use, since `from sagas import Saga` must work before Django has loaded models.
"""

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from typing import TYPE_CHECKING, Any, cast

from asgiref.sync import sync_to_async

from sagas._durations import Duration
from sagas._tracebacks import HiddenCall, scrub_locals
from sagas.definition import registry
from sagas.definition.blueprint import Blueprint, build
from sagas.definition.declaration import C, Declaration
from sagas.definition.event import Event
from sagas.definition.names import Key
from sagas.definition.phases import build_graph
from sagas.definition.step import BaseStep
from sagas.definition.transition import Transition
from sagas.errors import DefinitionError
from sagas.serialization import codec

if TYPE_CHECKING:
    from django.db.models import Model

    from sagas.models import SagaEvent, SagaInstance


def _if_given(about: "Model | None") -> dict[str, Any]:
    """Passes `about` on only if it is given, so that a subclass's own `start` or `run` need not accept it."""
    return {} if about is None else {"about": about}


class SagaType(Declaration[C]):
    """The base of `Saga` and `StateMachine`. A subclass that sets `name` is validated and registered."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "name" in vars(cls):
            registry.register(cls._build())

    @classmethod
    def _build(cls) -> Blueprint:
        raise NotImplementedError

    @classmethod
    def _require(cls, *attributes: str) -> None:
        for attribute in attributes:
            if not hasattr(cls, attribute):
                raise DefinitionError(f"{cls.name} does not set `{attribute}`.")

    @classmethod
    def _blueprint(cls) -> Blueprint:
        if "name" not in vars(cls):
            raise DefinitionError(f"{cls.__name__} sets no `name` of its own, so it is an abstract base.")
        return registry.lookup(cls.name)

    @classmethod
    def _as_context(cls, context: C | Mapping[str, Any]) -> C:
        """Turns a dict into a context, because a dict would show its secrets to an error reporter."""
        return cast(C, codec.coerce(cls._blueprint().context_type, context))

    @classmethod
    @scrub_locals
    def start(
        cls,
        context: C | Mapping[str, Any],
        *,
        key: Key | None = None,
        delay: Duration | None = None,
        about: "Model | None" = None,
    ) -> "SagaInstance[C]":
        """Store the saga in the caller's transaction, for workers to run after the commit.

        If a saga of this type already holds `key`, that one is returned and nothing is started. `about` ties the
        saga to a model object.
        """
        from sagas.runtime.enqueue import starting

        context = cls._as_context(context)
        return starting.start(cls._blueprint(), context, key, delay, about)[0]

    @classmethod
    async def astart(
        cls,
        context: C | Mapping[str, Any],
        *,
        key: Key | None = None,
        delay: Duration | None = None,
        about: "Model | None" = None,
    ) -> "SagaInstance[C]":
        start = HiddenCall(cls.start, context, key=key, delay=delay, **_if_given(about))
        del context
        return await sync_to_async(start.make)()

    @classmethod
    @scrub_locals
    def start_many(
        cls,
        contexts: Iterable[C | Mapping[str, Any]],
        *,
        key: Callable[[C], Key] | None = None,
        about: "Model | Callable[[C], Model | None] | None" = None,
    ) -> "list[SagaInstance[C]]":
        """Start a saga for each context, in a few SQL statements. Either all of them are stored, or none.

        `key` is a function of the context. So is `about`, unless all of them are about one object.
        """
        from sagas.runtime.enqueue import starting

        rows = starting.new_rows(cls._blueprint(), contexts, key, about)
        del contexts
        return starting.store_all(cls._blueprint(), rows)

    @classmethod
    @scrub_locals
    def run(
        cls,
        context: C | Mapping[str, Any],
        *,
        key: Key | None = None,
        durable: bool = True,
        about: "Model | None" = None,
    ) -> "SagaInstance[C]":
        """Store the saga and run it in this process until it ends or must wait. Workers take over from there.

        With `durable=False` nothing is stored, and the instance that comes back is unsaved.
        """
        from sagas.runtime.executor import in_memory, inline

        context = cls._as_context(context)
        return (inline.run if durable else in_memory.run)(cls._blueprint(), context, key, about)

    @classmethod
    async def arun(
        cls,
        context: C | Mapping[str, Any],
        *,
        key: Key | None = None,
        durable: bool = True,
        about: "Model | None" = None,
    ) -> "SagaInstance[C]":
        """The async form of `run`. Async steps run on the caller's event loop. A cancellation waits for the run."""
        run = HiddenCall(cls.run, context, key=key, durable=durable, **_if_given(about))
        del context
        running = asyncio.ensure_future(sync_to_async(run.make)())
        try:
            return await asyncio.shield(running)
        except asyncio.CancelledError:
            # Django cancels a view whose client has left. That must not cut a step off at an unknown point.
            while not running.done():
                with suppress(asyncio.CancelledError):
                    await asyncio.wait([running])
            raise

    @classmethod
    def find(cls, key: Key) -> "SagaInstance[C] | None":
        """Return the saga of this type that holds the key, or None. After a restart, that is the new saga."""
        from sagas.runtime.attempts.carriers import key_here
        from sagas.store import sagas as store

        return store.holder(cls._blueprint().name, key_here(key))

    @classmethod
    @scrub_locals
    def send(cls, key: Key, event: Event, *, event_id: Key | None = None) -> "SagaEvent":
        """Send an event to the saga with this key, in the caller's transaction. The saga need not exist yet.

        If `event_id` has been sent to this key before, the earlier event is returned and nothing is sent.
        """
        from sagas.runtime.enqueue import sending

        return sending.send(cls._blueprint(), key, event, event_id)

    @classmethod
    async def asend(cls, key: Key, event: Event, *, event_id: Key | None = None) -> "SagaEvent":
        return await sync_to_async(cls.send)(key, event, event_id=event_id)


class Saga(SagaType[C]):
    """Steps that run in order. When one fails, the finished ones are undone, last first."""

    steps: Sequence[BaseStep[C]]

    @classmethod
    def _build(cls) -> Blueprint:
        cls._require("steps")
        return build(cls, steps=cls.steps)


class StateMachine(SagaType[C]):
    """A saga whose steps are chosen by the events that arrive."""

    phases: type[Enum]
    initial: Enum
    #: The saga completes when it reaches one of these phases.
    final: Enum | Iterable[Enum]
    transitions: Sequence[Transition[C]]
    #: If the current phase has no use for an event of these types, it is kept for later instead of ignored.
    deferred: Sequence[type[Event]] = ()

    @classmethod
    def _build(cls) -> Blueprint:
        cls._require("phases", "initial", "final", "transitions")
        graph = build_graph(cls.name, cls.phases, cls.initial, cls.final, cls.transitions, cls.deferred)
        return build(cls, graph=graph)


@scrub_locals
def publish(event: Event, *, key: Key, event_id: Key | None = None) -> "list[SagaEvent]":
    """Send an event to this key of every saga type that listens for it, in the caller's transaction."""
    from sagas.runtime.enqueue import sending

    return sending.publish(event, key, event_id)


async def apublish(event: Event, *, key: Key, event_id: Key | None = None) -> "list[SagaEvent]":
    return await sync_to_async(publish)(event, key=key, event_id=event_id)

"""The context, which holds a saga's data, and `ctx.saga`, which describes the running attempt."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, GetCoreSchemaHandler, PydanticSchemaGenerationError
from pydantic_core import CoreSchema

from sagas import _clock
from sagas.definition.states import Direction, Reason, SagaState
from sagas.errors import DefinitionError, NotApplicable
from sagas.serialization.advice import unknown_type


class StoredModel(BaseModel):
    """The base of contexts and events, which configures pydantic for values that are stored as JSON."""

    __slots__ = ()

    model_config = ConfigDict(
        allow_inf_nan=False, extra="forbid", hide_input_in_errors=True, ser_json_bytes="base64", val_json_bytes="base64"
    )

    @classmethod
    def __get_pydantic_core_schema__(cls, source: type[BaseModel], handler: GetCoreSchemaHandler, /) -> CoreSchema:
        try:
            return handler(source)
        except PydanticSchemaGenerationError as error:
            # pydantic's own error names no field. It also advises `arbitrary_types_allowed`, whose values cannot be
            # stored.
            raise unknown_type(cls) or error from None


@dataclass(frozen=True, slots=True, kw_only=True)
class SagaInfo:
    """Describes the saga and the attempt that a context belongs to. Steps read it as `ctx.saga`."""

    id: uuid.UUID
    key: str
    started_at: datetime
    state: SagaState = SagaState.RUNNING
    step: str = ""
    phase: str = ""
    attempt: int = 1
    reason: Reason | None = None
    last_error: str = ""
    original_error: str = ""
    #: The username of the operator who sent the event that is being received or judged. It is empty for other events.
    sent_by: str = ""
    #: The id of the row that runs the attempt. Inside a `Parallel`, this is the branch's id.
    _row: uuid.UUID | None = field(default=None, repr=False)
    _index: int = field(default=0, repr=False)
    _direction: Direction = field(default=Direction.EXECUTE, repr=False)
    _round: int = field(default=0, repr=False)
    _execute_round: int = field(default=0, repr=False)
    _poll_cancel: Callable[[], bool] = field(default=bool, repr=False)

    @property
    def cancel_requested(self) -> bool:
        """Says whether the saga will stop after this attempt. Each read queries the database."""
        return self._poll_cancel()

    @property
    def idempotency_key(self) -> str:
        """A key that is unique to the saga, step and direction, and stays the same on every retry and recovery.

        It changes only when an undo is owed again, or an operator asks for a new key.
        """
        return self._key(self._direction, self._round)

    @property
    def execute_key(self) -> str:
        """The `idempotency_key` of this step's `execute`, by which an undo can find the effect."""
        return self._key(Direction.EXECUTE, self._execute_round)

    def _key(self, direction: Direction, round_: int) -> str:
        # Outside services hold these keys for unfinished sagas, so the way they are computed must never change.
        return str(uuid.uuid5(self._row or self.id, f"{self._index}:{self.step}:{direction}:{round_}"))


class SagaContext(StoredModel):
    """The data of one saga. Steps read and change it, and it is stored after each of them."""

    # `__slots__` keeps this out of comparisons, in which a pydantic private attribute would take part.
    __slots__ = ("_saga_info",)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        if "saga" in vars(cls) or "saga" in vars(cls).get("__annotations__", ()):
            raise DefinitionError(f"{cls.__name__} has a field named 'saga', which hides ctx.saga. Rename it.")
        super().__init_subclass__(**kwargs)

    @property
    def saga(self) -> SagaInfo:
        try:
            info: SagaInfo | Callable[[], SagaInfo] = object.__getattribute__(self, "_saga_info")
        except AttributeError:
            info = _made_up
        if not isinstance(info, SagaInfo):
            attach(self, info := info())
        return info

    # A copy must keep the original's idempotency key. With a new key, a retry would repeat the step's effect.

    def __copy__(self) -> Self:
        return self._pass_on(super().__copy__())

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return self._pass_on(super().__deepcopy__(memo))

    def copy(self, **options: Any) -> Self:
        return self._pass_on(super().copy(**options))

    def _pass_on(self, copy: Self) -> Self:
        attach(copy, self.saga)
        return copy

    def __getstate__(self) -> dict[Any, Any]:
        return {**super().__getstate__(), "saga": replace(self.saga, _poll_cancel=cannot_poll)}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        if "saga" in state:
            attach(self, state["saga"])


def cannot_poll() -> bool:
    raise NotApplicable("`cancel_requested` can be read only in the process that runs the attempt.")


def _made_up() -> SagaInfo:
    saga_id = uuid.uuid4()
    return SagaInfo(id=saga_id, key=str(saga_id), started_at=_clock.now())


def attach(context: SagaContext, info: SagaInfo | Callable[[], SagaInfo]) -> None:
    """Sets `ctx.saga`. If `info` is a function, it is called when `ctx.saga` is first read."""
    object.__setattr__(context, "_saga_info", info)

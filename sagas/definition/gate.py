"""Gates, which limit the calls that steps make to an outside system."""

import re
from collections.abc import Awaitable, Callable
from dataclasses import KW_ONLY, dataclass, field
from datetime import timedelta
from typing import Any

from sagas._durations import Duration, to_timedelta
from sagas.definition.names import Key, check_name
from sagas.errors import DefinitionError

_RATE = re.compile(r"([0-9]{1,9})/([smh])")
_SECONDS = {"s": 1, "m": 60, "h": 3_600}
_FASTEST = 10_000


@dataclass(frozen=True)
class Gate:
    """Limits the calls to one outside system, and holds them back while that system is down.

    A gate applies to the attempts of every step that names it, across all workers and saga types.
    """

    name: str
    _: KW_ONLY
    #: At most this many attempts run at once.
    concurrency: int | None = None
    #: Attempts begin no faster than this, as in "100/s", "20/m" or "500/h". They are spaced evenly.
    rate: str | None = None
    #: If this function of the context is given, both limits apply separately to each value that it returns.
    per: Callable[[Any], Key | Awaitable[Key]] | None = None
    #: The gate trips after this many attempts in a row have met an outage.
    trip_after: int | None = None
    #: While the gate is tripped, one saga is let through this often, to see whether the outage is over.
    probe_every: Duration = 30

    _interval: timedelta | None = field(init=False, repr=False, compare=False)
    _probe_interval: timedelta = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        owner = f"The gate {check_name(self.name, 'The name of a gate')!r}"
        for option in "concurrency", "trip_after":
            if (value := getattr(self, option)) is not None and (type(value) is not int or value < 1):
                raise DefinitionError(f"{owner}: `{option}` must be a whole number, 1 or more, not {value!r}.")
        if self.per is not None and not callable(self.per):
            raise DefinitionError(f"{owner}: `per` must be a function of the context, not {self.per!r}.")
        probe_interval = to_timedelta(self.probe_every, f"{owner}: `probe_every`", DefinitionError, positive=True)
        object.__setattr__(self, "_probe_interval", probe_interval)
        object.__setattr__(self, "_interval", None if self.rate is None else _interval(owner, self.rate))


def _interval(owner: str, rate: object) -> timedelta:
    found = _RATE.fullmatch(rate) if isinstance(rate, str) else None
    if found is None or not 0 < int(found[1]) <= _FASTEST * _SECONDS[found[2]]:
        raise DefinitionError(
            f"{owner}: `rate` must be a count a second, minute or hour, as in '100/s', '20/m' or '500/h', "
            f"from '1/h' to '{_FASTEST}/s', not {rate!r}."
        )
    return timedelta(seconds=_SECONDS[found[2]] / int(found[1]))

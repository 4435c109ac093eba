"""Locks and saves the rows of barriers and lanes.

A barrier is a gate, the pause of a saga type, or a group of locks. A lane is a gate's state for one value of its `per`.
"""

import zlib
from collections.abc import Collection
from datetime import timedelta

from sagas.db.database import connection
from sagas.models.limits import LOCKS, Barrier, Lane

#: How long a line of waiting sagas may go unchecked before the sweep looks at it.
PATIENCE = timedelta(seconds=2)
_STRIPES = 16


class Contended(Exception):
    """Other transactions have these barriers locked."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = set(names)


def stripe_of(lock: str) -> str:
    """Returns the name of the barrier that guards this lock. Lock names are hashed into a fixed number of barriers.

    This is a stored format.
    """
    return f"{LOCKS}{zlib.crc32(lock.encode()) % _STRIPES}"


def lock(names: Collection[str], *, wait: bool = False) -> dict[str, Barrier]:
    """Locks the barriers, and creates those that do not exist yet. Without `wait`, a locked one raises `Contended`."""
    rows = Barrier.objects.filter(name__in=names)
    found = {row.name: row for row in rows.select_for_update(skip_locked=not wait)}
    if missing := sorted(set(names) - set(found)):
        if not wait and (locked := set(rows.values_list("name", flat=True)) - set(found)):
            raise Contended(locked)
        Barrier.objects.bulk_create([Barrier(name=name) for name in missing], ignore_conflicts=True)
        return lock(names, wait=wait)
    return found


def is_paused(name: str) -> bool:
    return Barrier.objects.filter(name=name, paused_at__isnull=False).exists()


def save_lanes(lanes: Collection[Lane]) -> None:
    """Inserts or updates the lanes, because a purge may have deleted one since it was read."""
    names_target = connection().features.supports_update_conflicts_with_target
    for lane in lanes:
        lane.pk = None
    Lane.objects.bulk_create(
        lanes,
        update_conflicts=True,
        update_fields=["next_at", "probed_at", "probed_id", "due_at", "outages", "tripped_at", "error", "probe_at"],
        unique_fields=["barrier", "name"] if names_target else None,
    )

"""Decides which alerts are owed, from the causes and from the record of what each function has been told.

Every worker does this, and none leads. A record changes only if its version is the one that was read, so a single
worker takes each delivery. The delivery is recorded after the call, so a crash repeats it and never loses it.
"""

import json
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from django.db.models import F
from django.utils.translation import gettext as _

from sagas import _clock
from sagas._conf import config
from sagas.alerts import Alert
from sagas.alerts._causes import Causes, find_causes
from sagas.models.alert import AlertRecord, AlertStage

_REMIND_AFTER = timedelta(hours=1)
#: A cause that comes back within this time of its all-clear must then stay away for `_CALM_AFTER` to get another.
_REMEMBER_FOR, _CALM_AFTER = timedelta(hours=1), timedelta(minutes=10)
#: The records of a function that this worker lacks are deleted once no worker has used them for this long.
_ABANDONED_AFTER = timedelta(days=1)
#: The pause after a failed delivery doubles each time, up to this many times the interval between looks.
_LONGEST_PAUSE = 12


def look_interval() -> timedelta:
    return min(5 * config().SWEEP_INTERVAL, timedelta(seconds=5))


@dataclass(frozen=True)
class Delivery:
    """An alert that this worker has the lease to deliver."""

    record: AlertRecord
    alert: Alert

    def succeeded(self) -> None:
        now, stage = _clock.now(), AlertStage.CLEARED if self.alert.resolved else AlertStage.RAISED
        record = AlertRecord.objects.filter(pk=self.record.pk)
        done = {"attempts": 0, "not_before": now, "version": F("version") + 1}
        # The stage differs if the cause has come back during its all-clear. A new alert is then owed at once.
        if not record.filter(stage=self.record.stage).update(stage=stage.value, delivered_at=now, **done):
            record.filter(not_before=self.record.not_before).update(**done)

    def failed(self) -> None:
        pause = look_interval() * min(2 ** min(self.record.attempts - 1, 10), _LONGEST_PAUSE)
        still_leased = AlertRecord.objects.filter(pk=self.record.pk, not_before=self.record.not_before)
        still_leased.update(not_before=_clock.now() + pause, version=F("version") + 1)


class AlertScan:
    """One look at what needs attention. Making it brings the records of the named functions up to date.

    An all-clear is owed once its cause has stayed away for `patience`.
    """

    def __init__(self, functions: Collection[str], patience: timedelta) -> None:
        # The records are read before the causes. What another worker has found since then raises their versions, so
        # an older view never overwrites a newer one.
        records = list(AlertRecord.objects.all())
        ours = [record for record in records if record.function in functions]
        self._causes: Causes = find_causes({record.key for record in ours if record.ended_at is None})
        now = _clock.now()
        for record in records:
            if record.function in functions:
                self._follow_cause(record, now)
            elif record.not_before < now - _ABANDONED_AFTER:
                _as_read(record).delete()
        if self._add_records(functions, {(record.key, record.function) for record in ours}, now):
            ours = list(AlertRecord.objects.filter(function__in=functions))
        owed = [record for record in ours if _is_owed(record, now, patience)]
        # An alert that a function keeps failing on goes last, so that it holds up none of the others.
        self._owed = sorted(owed, key=lambda record: (record.attempts, record.pk))

    def _follow_cause(self, record: AlertRecord, now: datetime) -> None:
        if record.key not in self._causes:
            if record.ended_at is None:
                _change(record, ended_at=now)
            elif record.stage == AlertStage.CLEARED and record.not_before < now - _REMEMBER_FOR:
                _as_read(record).delete()
        elif record.stage in (AlertStage.CLEARING, AlertStage.CLEARED):
            _change(record, stage=AlertStage.NEW.value, ended_at=None, has_returned=True)
        elif record.ended_at is not None:
            _change(record, ended_at=None)

    def _add_records(self, functions: Collection[str], stored: set[tuple[str, str]], now: datetime) -> bool:
        new = []
        for key, make_alert in self._causes.items():
            if (lacking := [name for name in functions if (key, name) not in stored]) and (alert := make_alert()):
                new += [
                    AlertRecord(key=key, function=name, alert_json=_json(alert), not_before=now) for name in lacking
                ]
        if new:
            # All workers insert in the same order, so that they cannot deadlock.
            new.sort(key=lambda record: (record.key, record.function))
            AlertRecord.objects.bulk_create(new, ignore_conflicts=True)
        return bool(new)

    def take(self, function: str) -> Delivery | None:
        """Takes the lease on the next alert that the function is owed."""
        for record in [record for record in self._owed if record.function == function]:
            self._owed.remove(record)
            make_alert = self._causes.get(record.key)
            alert = (make_alert and make_alert()) or Alert(**json.loads(record.alert_json))
            is_all_clear = record.ended_at is not None and record.stage != AlertStage.NEW
            if _change(
                record,
                stage=AlertStage.CLEARING.value if is_all_clear else record.stage,
                alert_json=_json(alert),
                not_before=_clock.now() + config().LEASE,
                attempts=record.attempts + 1,
            ):
                return Delivery(record, _worded_for(AlertStage(record.stage), alert))
        return None


def _is_owed(record: AlertRecord, now: datetime, patience: timedelta) -> bool:
    if record.not_before > now or record.stage == AlertStage.CLEARED:
        return False
    if record.stage != AlertStage.RAISED:
        return True
    if record.ended_at is not None:
        return record.ended_at <= now - (_CALM_AFTER if record.has_returned else patience)
    return record.delivered_at is None or record.delivered_at <= now - _REMIND_AFTER


def _worded_for(stage: AlertStage, alert: Alert) -> Alert:
    if stage == AlertStage.CLEARING:
        title = _("All clear: %(title)s") % {"title": alert.title}
        return replace(alert, title=title, text=_("This needs no more attention."), count=0, resolved=True)
    if stage == AlertStage.RAISED:
        return replace(alert, text=f"{_('This still needs attention.')} {alert.text}")
    return alert


def _json(alert: Alert) -> str:
    return json.dumps(asdict(alert))


def _as_read(record: AlertRecord) -> Any:
    return AlertRecord.objects.filter(pk=record.pk, version=record.version)


def _change(record: AlertRecord, **columns: Any) -> bool:
    """Returns False, and changes nothing, if another worker has written the record since it was read."""
    columns["version"] = record.version + 1
    if is_changed := bool(_as_read(record).update(**columns)):
        vars(record).update(columns)
    return is_changed

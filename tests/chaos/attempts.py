"""What the history says about the attempts in the ledger. The judge asks it only whether a lease was good."""

from collections import defaultdict

from sagas.models import HistoryEntry
from tests.chaos.workers import pid_of


class Attempts:
    def __init__(self):
        self._outcomes = defaultdict(set)
        history = HistoryEntry.objects.filter(kind="attempt")
        for *attempt, worker, outcome in history.values_list(
            "saga__key", "step", "direction", "attempt", "worker", "outcome"
        ).exclude(worker=""):
            self._outcomes[*attempt, pid_of(worker)].add(outcome)
        owed_again = HistoryEntry.objects.filter(outcome="owed_again").values_list("saga__key", flat=True)
        #: The keys of the trees in which a late finisher made an undo owed again.
        self.reopened = {key.partition("/")[0] for key in owed_again}

    def had_good_lease(self, entry):
        """A lease was good to the end if the attempt's own outcome is in the history."""
        outcomes = self._outcomes.get((*entry["attempt"], entry["pid"]))
        return bool(outcomes) and not outcomes & {"late", "lost"}

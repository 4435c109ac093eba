"""What must be true of the sagas that pay. What was paid is read only from the provider's ledger."""

from collections import Counter, defaultdict

from sagas.models import HistoryEntry, SagaInstance
from tests.chaos import judge, provider
from tests.chaos.payments import CHARGES

#: A run with the questions taken out has to find each of these.
LOST_MONEY = CHARGED_TWICE, REFUNDED_TWICE, DISAGREES = (
    "charged twice",
    "refunded twice",
    "it disagrees with the provider's ledger, and needs no attention",
)


def violations(*, has_audited):
    """Yields the keys of the roots that went wrong, each with how."""
    reader, trees, verdicts = provider.Reader(), defaultdict(list), Counter()
    kinds = Counter(entry["kind"] for entry in reader.read())
    paying = SagaInstance.objects.filter(saga_type__in=CHARGES)
    for saga in paying.filter(owner_id=None):
        trees[saga.root_id or saga.pk].append(saga)
    flagged = set(paying.roots().needs_attention().values_list("pk", flat=True))
    for pk, sagas in trees.items():
        root = next(saga for saga in sagas if saga.pk == pk)
        for saga in sagas:
            yield from ((root.key, each) for each in _of_calls(reader.by_saga[str(saga.pk)]))
        if root.state == "resolved":  # The operator has written off whatever it left.
            verdicts["were resolved"] += 1
        elif any(saga.state not in ("completed", "compensated") for saga in sagas):
            yield root.key, judge.STUCK
        elif all(_agrees(saga, root, reader.by_saga[str(saga.pk)]) for saga in sagas):
            verdicts["agree"] += 1
            # A late result under a key that an operator has replaced needs attention, even if it had no effect.
            if pk in flagged and not HistoryEntry.objects.filter(saga__in=sagas, outcome="late").exists():
                yield root.key, "it agrees with the provider's ledger, and needs attention all the same"
        elif pk in flagged:
            verdicts["need attention"] += 1
        else:
            yield root.key, DISAGREES if has_audited else judge.RECHECK
    print(f"The provider's ledger: {', '.join(f'{count:,} {kind}s' for kind, count in kinds.items()) or 'empty'}")
    print(f"Sagas that pay: {len(trees):,}", *(f"{count:,} {verdict}" for verdict, count in verdicts.items()), sep=", ")


def _of_calls(entries):
    charges = {entry["id"]: entry for entry in entries if entry["kind"] == "charge"}
    if any(count > 1 for count in Counter(each["step"] for each in charges.values()).values()):
        yield CHARGED_TWICE
    for position, entry in enumerate(entries):
        if entry["kind"] != "refund":
            continue
        if any(each["charge"] == entry["charge"] for each in provider.refunds_in_effect(entries[:position])):
            yield REFUNDED_TWICE
        if entry["execute_key"] != charges[entry["charge"]]["execute_key"]:
            yield "an undo named another key than the one under which its step ran"


def _agrees(saga, root, entries):
    is_paid = saga.state == root.state == "completed"
    expected = [*CHARGES[saga.saga_type], *["Tip"] * bool(saga.context.tip)] if is_paid else []
    return sorted(each["step"] for each in provider.standing(entries)) == expected

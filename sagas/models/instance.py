"""The table of sagas, with one row for each run, and its queryset."""

import logging
from contextlib import suppress
from typing import Any, Self, cast
from uuid import UUID

from django.conf import settings
from django.db import models, transaction
from django.db.models.functions import Coalesce
from django.utils.translation import gettext_lazy as _

from sagas import _clock
from sagas._conf import config
from sagas._text import key_variants
from sagas.definition import registry
from sagas.definition.context import SagaInfo, attach
from sagas.definition.names import MAX_KEY_LENGTH, MAX_NAME_LENGTH
from sagas.definition.search import SearchTerm, stored_digests
from sagas.definition.states import ACTIVE, ENDED, Reason, SagaState
from sagas.models.about import MAX_REFERENCE_LENGTH, reference_to
from sagas.models.fields import ExactCharField, ExactTextField, SparseIndex
from sagas.models.ids import new_id
from sagas.models.limits import MAX_BARRIER_LENGTH, AdmissionState
from sagas.models.outline import SagaProgress, outline
from sagas.models.progress import info_of, progress_of
from sagas.models.routing import PrimaryQuerySet, write_alias
from sagas.models.typed import C_co, OfContext
from sagas.serialization import codec
from sagas.serialization.document import Document

STATE_LABELS = {
    SagaState.PENDING.value: _("Pending"),
    SagaState.RUNNING.value: _("Running"),
    SagaState.WAITING.value: _("Waiting"),
    SagaState.COMPENSATING.value: _("Compensating"),
    SagaState.COMPLETED.value: _("Completed"),
    SagaState.COMPENSATED.value: _("Compensated"),
    SagaState.FAILED.value: _("Failed"),
    SagaState.RESOLVED.value: _("Resolved"),
}
REASON_LABELS = {
    Reason.STEP_FAILED.value: _("A step failed"),
    Reason.CANCELLED.value: _("Cancelled"),
    Reason.EXPIRED.value: _("Expired"),
}
MAX_TICKET_LENGTH = 500
#: Matches the sagas for which nothing more will run. A hook that is still owed keeps `due_at` or `barrier` set, and a
#: hook that was given up on keeps `failure` set.
IS_OVER = models.Q(state__in=sorted(ENDED), due_at=None, failure=None, barrier=None)
_IDS_AT_ONCE = 500


class _FewIds(models.Subquery):
    """A subquery whose ids are looked up one by one.

    PostgreSQL would otherwise follow its estimates, and read the whole table to find a hundredth of it.
    """

    def as_postgresql(self, compiler: Any, connection: Any) -> Any:
        return self.as_sql(compiler, connection, template="(SELECT unnest(ARRAY(%(subquery)s)))")

    def as_mysql(self, compiler: Any, connection: Any) -> Any:
        """MySQL would run a union again for each row of the table."""
        return self.as_sql(compiler, connection, template="(SELECT * FROM (%(subquery)s) AS few)")


class SagaQuerySet(PrimaryQuerySet["SagaInstance"]):
    def active(self) -> Self:
        """Returns the sagas that are pending, running, waiting or compensating."""
        return self.filter(state__in=sorted(ACTIVE))

    def roots(self) -> Self:
        """Returns the sagas that are not part of another saga."""
        return self.filter(parent=None)

    def about(self, obj: models.Model) -> Self:
        """Returns the sagas that were started with `about=obj`, and their restarts.

        The oldest comes first, unless the queryset is already ordered.
        """
        return self.filter(about_ref=reference_to(obj)).order_by(*self.query.order_by or ["id"])

    def search(self, value: object) -> Self:
        """Returns the roots whose tree holds this whole value in a search field, or has it as a key or an id.

        Letter case and outer spaces do not count, except in the keys of sagas that have no `search_fields`.
        """
        return self._matching(value, Coalesce("root_id", "id"))

    def _matching(self, value: object, found: Any) -> Self:
        """`found` is what a saga with that key or id stands for: its own id, or its root's."""
        if not (keys := key_variants("" if value is None else str(value))):
            return self.none()
        named = models.Q(key__in=set(map(SearchTerm, [*keys, keys[-1].lower(), keys[-1].upper()])))
        with suppress(ValueError):
            named |= models.Q(pk=UUID(keys[-1]))
        by_name = type(self)(self.model).filter(named).annotate(found=found).values("found")
        indexed = self.model._meta.apps.get_model("sagas", "SearchValue").objects.filter(
            digest__in=stored_digests(keys)
        )
        return self.filter(pk__in=_FewIds(by_name.union(indexed.values("saga"), all=True)))

    def needs_attention(self) -> Self:
        """Returns the roots of the trees in which any saga needs an operator.

        Such a saga is failed, overdue, late or stuck, has given up on a hook, or disagrees with its provider.
        A saga without children counts as a tree of its own.
        """
        return self._roots_of(_is_troubled())

    def delete(self) -> tuple[int, dict[str, int]]:
        """Deletes each saga with its descendants. A child of an unfinished tree is deleted only with its root."""
        if self.query.is_sliced or self.query.combinator or self.query.distinct_fields or self.query.values_select:
            return super().delete()  # Django refuses these, and says why.
        with transaction.atomic(using=self.db):
            needed = _lock_trees(self)
            if needed:
                logging.getLogger("sagas").warning(
                    "The children of %d unfinished sagas were not deleted. Delete their roots instead.", len(needed)
                )
            deleted = super(SagaQuerySet, self.exclude(root__in=needed)).delete()
        self._result_cache = None
        return deleted

    # As with Django's own `delete`, a template cannot call this method, and the manager does not have it.
    delete.alters_data = True  # type: ignore[attr-defined]
    delete.queryset_only = True  # type: ignore[attr-defined]

    def _roots_of(self, condition: models.Q) -> Self:
        members = type(self)(self.model).filter(condition).annotate(tree=Coalesce("root_id", "id"))
        return self.filter(pk__in=_FewIds(members.values("tree")))

    def _troubled(self) -> Self:
        return self.filter(_is_troubled())


def _lock_trees(to_delete: SagaQuerySet) -> list[Any]:
    """Locks the trees of sagas that are about to be deleted, so that no worker adds a child or an entry meanwhile.

    Returns the roots that are to stay, and whose trees are not over, so that they still need their children.
    """
    sagas = SagaInstance.objects.using(to_delete.db)
    root_of = dict(to_delete.order_by().values_list("pk", "root_id"))
    trees = sorted({root or pk for pk, root in root_of.items()})
    needed: list[Any] = []
    for first in range(0, len(trees), _IDS_AT_ONCE):
        ids = trees[first : first + _IDS_AT_ONCE]
        roots = list(sagas.filter(pk__in=ids).order_by("pk").select_for_update().values_list("pk", flat=True))
        list(sagas.filter(root__in=ids).order_by("pk").select_for_update().values_list("pk"))
        if staying := [pk for pk in roots if pk not in root_of]:
            members = sagas.filter(models.Q(pk__in=staying) | models.Q(root__in=staying))
            needed += members.exclude(IS_OVER).values_list(Coalesce("root_id", "id"), flat=True).distinct()
    return needed


def is_late() -> models.Q:
    """Matches the active sagas that are past their `expected_within`."""
    return models.Q(expected_by__lt=_clock.now(), completed_at=None)


def is_dismissable() -> models.Q:
    return (models.Q(mismatch__isnull=False) | is_late()) & models.Q(failure=None)


def _is_troubled() -> models.Q:
    """Matches the sagas that need attention themselves, and not only for a descendant."""
    overdue = models.Q(due_at__lt=_clock.now() - config().OVERDUE_AFTER)
    return (
        models.Q(failure__isnull=False)
        | models.Q(mismatch__isnull=False)
        | overdue
        | is_late()
        | models.Q(stuck_since__isnull=False, token__isnull=False)
    )


class SagaInstance(models.Model, OfContext[C_co]):
    """One run of a saga."""

    id = models.UUIDField(_("id"), primary_key=True, default=new_id)
    saga_type = ExactCharField(_("type"), max_length=MAX_NAME_LENGTH)
    key = ExactCharField(_("key"), max_length=MAX_KEY_LENGTH)
    state = models.CharField(_("state"), max_length=16, choices=STATE_LABELS)
    reason = models.CharField(_("reason"), max_length=16, choices=REASON_LABELS, null=True)  # noqa: DJ001
    current_step = ExactCharField(_("current step"), max_length=MAX_NAME_LENGTH, blank=True)
    current_step_index = models.IntegerField(default=0)
    phase = ExactCharField(_("phase"), max_length=MAX_NAME_LENGTH, blank=True)
    attempt = models.IntegerField(_("attempt"), default=1)
    last_error = ExactTextField(_("last error"), blank=True)
    original_error = ExactTextField(_("original error"), blank=True)
    version = models.BigIntegerField(default=0)
    created_at = models.DateTimeField(_("created"))
    started_at = models.DateTimeField(_("started"), null=True)
    #: When the saga stopped being active. This is set for a failed saga too.
    completed_at = models.DateTimeField(_("ended"), null=True)
    #: When the saga next needs a worker: at once, after a pause, at a deadline, or when its lease ends.
    due_at = models.DateTimeField(_("due"), null=True)
    queue = ExactCharField(_("queue"), max_length=MAX_NAME_LENGTH)

    escalated_at = models.DateTimeField(_("escalated"), null=True)
    ticket = ExactCharField(_("ticket"), max_length=MAX_TICKET_LENGTH, blank=True)
    # There is no constraint, because users may live in another database. A signal clears this when the user is deleted.
    assignee = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.DO_NOTHING,
        verbose_name=_("assignee"),
        null=True,
        related_name="+",
        db_constraint=False,
        db_index=False,
    )
    restarted_from = models.ForeignKey(
        "self", models.SET_NULL, null=True, related_name="+", db_constraint=False, db_index=False
    )

    parent = models.ForeignKey(
        "self",
        models.CASCADE,
        verbose_name=_("parent"),
        null=True,
        related_name="children",
        db_constraint=False,
        db_index=False,
    )

    # The columns below are private.
    root = models.ForeignKey(
        "self", models.DO_NOTHING, null=True, related_name="+", db_constraint=False, db_index=False
    )
    #: The index of this child's group in the parent's plan, and the child's position in that group. The position is
    #: null once a retry has replaced the child.
    parent_index = models.IntegerField(null=True)
    position = models.IntegerField(null=True)
    #: For a branch of a `Parallel`, this is the saga whose type and key the branch shares.
    owner_id = models.UUIDField(null=True)
    #: The object that was passed as `about` when the saga was started.
    about_ref = ExactCharField(max_length=MAX_REFERENCE_LENGTH, null=True)
    #: This is True, or null once a restart has taken the key over. Nulls never collide in a unique index.
    holds_key = models.BooleanField(null=True, default=True)
    #: The fencing token of the lease, while a worker holds one.
    token = models.BigIntegerField(null=True)
    worker = ExactCharField(max_length=MAX_NAME_LENGTH, blank=True)
    #: The worker whose expired lease a claim took over. It is cleared once that loss has been checkpointed.
    lost_worker = ExactCharField(max_length=MAX_NAME_LENGTH, blank=True)
    #: A digest of the type, the step and the normalised error, by which failures are grouped. It is set while the saga
    #: or its hook needs an operator.
    failure = models.CharField(max_length=16, null=True)  # noqa: DJ001
    #: A digest like `failure`, of why the saga turned back. It is set while the saga is compensated.
    cause = models.CharField(max_length=16, null=True)  # noqa: DJ001
    #: A digest of what a recheck has found, or of an unhandled event, until that is cleared or dismissed.
    mismatch = models.CharField(max_length=16, null=True)  # noqa: DJ001
    #: The saga's soft deadline, from `expected_within`. It is cleared when the saga ends, or by `dismiss`.
    expected_by = models.DateTimeField(null=True)
    #: This is set while an attempt has run far past its timeout, and only the exit of its worker can end it.
    stuck_since = models.DateTimeField(null=True)
    #: The id of an ancestor that an operator has retried, until a worker has retried this saga too.
    retried_with = models.UUIDField(null=True)
    #: `barrier` and `lane` say where the saga waits or has been admitted, and `place` is its `AdmissionState` there.
    #: Waiting sagas are ordered by `queued_at`. `sagas.models.limits` defines these words.
    barrier = ExactCharField(max_length=MAX_BARRIER_LENGTH, null=True)
    lane = ExactCharField(max_length=MAX_KEY_LENGTH, null=True)
    place = models.IntegerField(null=True)
    queued_at = models.DateTimeField(null=True)
    # These are text, because each database's JSON type reorders keys, changes numbers or refuses characters.
    progress_json = ExactTextField(default="{}")
    extension_json = ExactTextField(null=True)
    plan_json = ExactTextField(default="[]")
    shape_json = ExactTextField(null=True)
    context_json = ExactTextField(default="{}")
    input_json = ExactTextField(default="{}")
    trace_json = ExactTextField(blank=True)
    carried_json = ExactTextField(null=True)

    objects = SagaQuerySet.as_manager()

    #: This is True only on the instance that is returned by the call that made the saga. It is not stored.
    was_created = False

    class Meta:
        verbose_name = _("saga")
        verbose_name_plural = _("sagas")
        base_manager_name = "objects"
        default_permissions = ("view",)
        permissions = [
            ("retry_sagainstance", _("Can retry a saga")),
            ("escalate_sagainstance", _("Can escalate a saga")),
            ("mark_done_sagainstance", _("Can mark a saga's step as done")),
            ("resolve_sagainstance", _("Can resolve a saga")),
            ("cancel_sagainstance", _("Can cancel a saga")),
            ("restart_sagainstance", _("Can restart a saga")),
            ("send_sagainstance", _("Can send an event to a saga")),
            ("edit_sagainstance", _("Can correct a saga's context")),
            ("erase_sagainstance", _("Can erase a saga's personal data")),
            ("recheck_sagainstance", _("Can recheck a saga with its providers")),
            ("pause_sagainstance", _("Can pause and resume gates and saga types")),
        ]
        constraints = [models.UniqueConstraint(fields=["key", "saga_type", "holds_key"], name="sagas_key")]
        # A checkpoint between two steps without gates changes none of these columns, so it writes to no index.
        indexes = [
            SparseIndex(fields=["queue", "due_at"], present="due_at", name="sagas_due"),
            SparseIndex(fields=["queue", "saga_type", "state", "due_at"], present="due_at", name="sagas_share"),
            SparseIndex(fields=["barrier", "place", "lane", "queued_at", "id"], present="barrier", name="sagas_line"),
            models.Index(fields=["state", "id"], name="sagas_state"),
            models.Index(fields=["saga_type", "id"], name="sagas_type"),
            SparseIndex(fields=["reason", "id"], present="reason", name="sagas_reason"),
            SparseIndex(fields=["completed_at", "saga_type", "state"], present="completed_at", name="sagas_end"),
            SparseIndex(fields=["failure", "completed_at"], present="failure", name="sagas_failure"),
            SparseIndex(fields=["mismatch"], present="mismatch", name="sagas_mismatch"),
            SparseIndex(fields=["expected_by"], present="expected_by", name="sagas_expected"),
            SparseIndex(fields=["stuck_since"], present="stuck_since", name="sagas_stuck"),
            SparseIndex(fields=["parent", "parent_index", "state", "position"], present="parent", name="sagas_parent"),
            SparseIndex(fields=["root", "due_at"], present="root", name="sagas_root"),
            SparseIndex(fields=["escalated_at"], present="escalated_at", name="sagas_escalated"),
            SparseIndex(fields=["assignee", "id"], present="assignee", name="sagas_assignee"),
            SparseIndex(fields=["restarted_from"], present="restarted_from", name="sagas_restarted"),
            SparseIndex(fields=["about_ref", "id"], present="about_ref", name="sagas_about"),
        ]

    def __str__(self) -> str:
        if self.owner_id is not None and (ancestry := progress_of(self).ancestry):
            return f"{self.saga_type} {self.key}, {ancestry.label}"
        return f"{self.saga_type} {self.key}"

    def delete(self, using: Any = None, keep_parents: bool = False) -> tuple[int, dict[str, int]]:
        """Deletes the saga and its descendants, and undoes nothing. A child is refused until its whole tree is over."""
        alias = using or write_alias()
        with transaction.atomic(using=alias):
            if needed := _lock_trees(SagaInstance.objects.using(alias).filter(pk=self.pk)):
                raise models.ProtectedError(
                    f"Cannot delete {self}: it is part of the saga {needed[0]}, which still needs it. "
                    "Delete that saga, and its whole tree goes with it.",
                    set(SagaInstance.objects.using(alias).filter(pk__in=needed)),
                )
            return super().delete(alias, keep_parents)

    @property
    def context(self) -> C_co:
        """The context as of the last checkpoint, as an instance of its class. Changing it stores nothing."""
        context = codec.load(registry.lookup(self.saga_type).context_type, Document.parse(self.context_json))
        attach(context, self._info)
        return cast(C_co, context)

    def progress(self) -> SagaProgress:
        """Returns how far the saga has come, as plain data that is safe to show a customer. This makes no query."""
        return outline(self.saga_type, progress_of(self), held=self.place == AdmissionState.WAITING)

    def _info(self) -> SagaInfo:
        p = progress_of(self)
        return info_of(self, p, lambda: p.cancel_requested)

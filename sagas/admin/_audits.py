"""The page of an audit, which is a recheck of many sagas."""

from django.contrib import messages
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext_lazy as _

from sagas.admin._operator import OperatorAdmin
from sagas.engine.progress import RecheckResult
from sagas.models.bulk import BulkAction
from sagas.operations._rechecks import stop_audit
from sagas.reporting.answers import audit_counts

#: Each result's label, the state whose colour it has, and what it means.
_RESULTS = {
    RecheckResult.AGREED: (_("agreed"), "completed", _("The provider says what the saga says.")),
    RecheckResult.MENDED: (
        _("mended"),
        "compensated",
        _("An undo that had not happened was started again, or a stuck action turned out to have happened."),
    ),
    RecheckResult.FLAGGED: (_("flagged"), "failed", _("The provider disagrees, and an operator has to decide.")),
    RecheckResult.UNANSWERED: (
        _("unanswered"),
        "waiting",
        _("The provider has given no answer. Workers keep asking for a while, and then the saga needs attention."),
    ),
}


def follow(admin: OperatorAdmin, request: HttpRequest, audit: BulkAction) -> HttpResponse:
    """A POST stops the audit."""
    may_stop = admin.may(request, "recheck")
    if request.method == "POST":
        if not may_stop:
            raise PermissionDenied
        if not stop_audit(audit.pk, request.user):
            admin.message_user(request, _("Every recheck had begun already."), messages.WARNING)
        return HttpResponseRedirect(request.path)
    counts = audit_counts(audit)
    left = counts.get(None, 0)
    has_trouble = counts.get(RecheckResult.FLAGGED) or counts.get(RecheckResult.UNANSWERED)
    context = {
        "title": _("Audit"),
        "action": audit,
        "left": left,
        "done": sum(counts.values()) - left,
        "is_live": bool(left or counts.get(RecheckResult.UNANSWERED)),
        "colour": "running" if left else "failed" if has_trouble else "resolved" if audit.stopped_by else "completed",
        "results": [
            {"value": int(result), "count": counts.get(result, 0), "label": label, "colour": colour, "meaning": meaning}
            for result, (label, colour, meaning) in _RESULTS.items()
        ],
        "may_stop": may_stop,
        "list_url": admin.url("changelist"),
    }
    return admin.page(request, "audit.html", context)

import django.db.models.deletion
from django.conf import settings
from django.db import migrations, models

import sagas.models.fields
import sagas.models.ids


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="SagaInstance",
            fields=[
                (
                    "id",
                    models.UUIDField(
                        default=sagas.models.ids.new_id, primary_key=True, serialize=False, verbose_name="id"
                    ),
                ),
                ("saga_type", sagas.models.fields.ExactCharField(max_length=100, verbose_name="type")),
                ("key", sagas.models.fields.ExactCharField(max_length=255, verbose_name="key")),
                (
                    "state",
                    models.CharField(
                        choices=[
                            ("pending", "Pending"),
                            ("running", "Running"),
                            ("waiting", "Waiting"),
                            ("compensating", "Compensating"),
                            ("completed", "Completed"),
                            ("compensated", "Compensated"),
                            ("failed", "Failed"),
                            ("resolved", "Resolved"),
                        ],
                        max_length=16,
                        verbose_name="state",
                    ),
                ),
                (
                    "reason",
                    models.CharField(
                        choices=[("step_failed", "A step failed"), ("cancelled", "Cancelled"), ("expired", "Expired")],
                        max_length=16,
                        null=True,
                        verbose_name="reason",
                    ),
                ),
                (
                    "current_step",
                    sagas.models.fields.ExactCharField(blank=True, max_length=100, verbose_name="current step"),
                ),
                ("current_step_index", models.IntegerField(default=0)),
                ("phase", sagas.models.fields.ExactCharField(blank=True, max_length=100, verbose_name="phase")),
                ("attempt", models.IntegerField(default=1, verbose_name="attempt")),
                ("last_error", sagas.models.fields.ExactTextField(blank=True, verbose_name="last error")),
                ("original_error", sagas.models.fields.ExactTextField(blank=True, verbose_name="original error")),
                ("version", models.BigIntegerField(default=0)),
                ("created_at", models.DateTimeField(verbose_name="created")),
                ("started_at", models.DateTimeField(null=True, verbose_name="started")),
                ("completed_at", models.DateTimeField(null=True, verbose_name="ended")),
                ("due_at", models.DateTimeField(null=True, verbose_name="due")),
                ("queue", sagas.models.fields.ExactCharField(max_length=100, verbose_name="queue")),
                ("escalated_at", models.DateTimeField(null=True, verbose_name="escalated")),
                ("ticket", sagas.models.fields.ExactCharField(blank=True, max_length=500, verbose_name="ticket")),
                ("holds_key", models.BooleanField(default=True, null=True)),
                ("token", models.BigIntegerField(null=True)),
                ("worker", sagas.models.fields.ExactCharField(blank=True, max_length=100)),
                ("lost_worker", sagas.models.fields.ExactCharField(blank=True, max_length=100)),
                ("failure", models.CharField(max_length=16, null=True)),
                ("progress_json", sagas.models.fields.ExactTextField(default="{}")),
                ("plan_json", sagas.models.fields.ExactTextField(default="[]")),
                ("context_json", sagas.models.fields.ExactTextField(default="{}")),
                ("input_json", sagas.models.fields.ExactTextField(default="{}")),
                ("trace_json", sagas.models.fields.ExactTextField(blank=True)),
                (
                    "assignee",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                        verbose_name="assignee",
                    ),
                ),
                (
                    "restarted_from",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="+",
                        to="sagas.sagainstance",
                    ),
                ),
            ],
            options={
                "verbose_name": "saga",
                "verbose_name_plural": "sagas",
                "permissions": [
                    ("retry_sagainstance", "Can retry a saga"),
                    ("escalate_sagainstance", "Can escalate a saga"),
                    ("mark_done_sagainstance", "Can mark a saga's step as done"),
                    ("resolve_sagainstance", "Can resolve a saga"),
                    ("cancel_sagainstance", "Can cancel a saga"),
                    ("restart_sagainstance", "Can restart a saga"),
                    ("send_sagainstance", "Can send an event to a saga"),
                ],
                "default_permissions": ("view",),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="SagaEvent",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("saga_type", sagas.models.fields.ExactCharField(blank=True, max_length=100, verbose_name="saga type")),
                ("key", sagas.models.fields.ExactCharField(max_length=255, verbose_name="key")),
                ("name", sagas.models.fields.ExactCharField(max_length=255, verbose_name="event")),
                ("event_id", sagas.models.fields.ExactCharField(max_length=255, null=True, verbose_name="event id")),
                (
                    "state",
                    models.CharField(
                        choices=[
                            ("pending", "Pending"),
                            ("consumed", "Consumed"),
                            ("ignored", "Ignored"),
                            ("dead", "Dead"),
                        ],
                        default="pending",
                        max_length=16,
                        verbose_name="state",
                    ),
                ),
                ("reason", sagas.models.fields.ExactTextField(blank=True, verbose_name="reason")),
                ("created_at", models.DateTimeField(verbose_name="sent")),
                ("handled_at", models.DateTimeField(null=True, verbose_name="handled")),
                ("due_at", models.DateTimeField(null=True)),
                ("queue", sagas.models.fields.ExactCharField(blank=True, max_length=100)),
                ("payload_json", sagas.models.fields.ExactTextField()),
                (
                    "saga",
                    models.ForeignKey(
                        db_constraint=False,
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="events",
                        to="sagas.sagainstance",
                    ),
                ),
            ],
            options={
                "verbose_name": "event",
                "verbose_name_plural": "events",
                "ordering": ["id"],
                "default_permissions": ("view",),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="HistoryEntry",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "kind",
                    models.CharField(
                        choices=[
                            ("attempt", "Attempt"),
                            ("event", "Event"),
                            ("operation", "Operation"),
                            ("note", "Note"),
                        ],
                        max_length=16,
                    ),
                ),
                (
                    "outcome",
                    models.CharField(
                        choices=[
                            ("succeeded", "Succeeded"),
                            ("failed", "Failed"),
                            ("in_doubt", "In doubt"),
                            ("timed_out", "Timed out"),
                            ("lost", "Worker lost"),
                            ("interrupted", "Interrupted"),
                            ("late", "Finished late"),
                            ("skipped", "Skipped"),
                            ("consumed", "Consumed"),
                            ("ignored", "Ignored"),
                            ("retry", "Retried"),
                            ("escalate", "Escalated"),
                            ("mark_done", "Marked as done"),
                            ("resolve", "Resolved"),
                            ("cancel", "Cancelled"),
                            ("restart", "Restarted"),
                            ("send", "Event sent"),
                            ("cancel_too_late", "Too late to cancel"),
                            ("expired", "Expired"),
                            ("handed_back", "Handed back"),
                            ("gave_up", "Given up"),
                            ("owed_again", "Undo owed again"),
                            ("phase", "Phase entered"),
                        ],
                        max_length=16,
                    ),
                ),
                ("step", sagas.models.fields.ExactCharField(blank=True, max_length=100)),
                ("direction", models.CharField(blank=True, max_length=16)),
                ("attempt", models.IntegerField(null=True)),
                ("started_at", models.DateTimeField()),
                ("duration", models.DurationField(null=True)),
                ("error", sagas.models.fields.ExactTextField(blank=True)),
                ("traceback", sagas.models.fields.ExactTextField(blank=True)),
                ("worker", sagas.models.fields.ExactCharField(blank=True, max_length=100)),
                ("job_id", sagas.models.fields.ExactCharField(blank=True, max_length=100)),
                ("actor", sagas.models.fields.ExactCharField(blank=True, max_length=255)),
                ("note", sagas.models.fields.ExactTextField(blank=True)),
                ("detail", sagas.models.fields.ExactTextField(blank=True)),
                ("changes_json", sagas.models.fields.ExactTextField(blank=True)),
                (
                    "saga",
                    models.ForeignKey(
                        db_constraint=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="history",
                        to="sagas.sagainstance",
                    ),
                ),
            ],
            options={
                "verbose_name": "history entry",
                "verbose_name_plural": "history entries",
                "ordering": ["id"],
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(fields=["queue", "due_at"], name="sagas_due", present="due_at"),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=models.Index(fields=["state", "id"], name="sagas_state"),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=models.Index(fields=["saga_type", "id"], name="sagas_type"),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(fields=["reason", "id"], name="sagas_reason", present="reason"),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(
                fields=["completed_at", "saga_type", "state"], name="sagas_end", present="completed_at"
            ),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(
                fields=["failure", "completed_at"], name="sagas_failure", present="failure"
            ),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(
                fields=["escalated_at"], name="sagas_escalated", present="escalated_at"
            ),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(fields=["assignee", "id"], name="sagas_assignee", present="assignee"),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(
                fields=["restarted_from"], name="sagas_restarted", present="restarted_from"
            ),
        ),
        migrations.AddConstraint(
            model_name="sagainstance",
            constraint=models.UniqueConstraint(fields=("key", "saga_type", "holds_key"), name="sagas_key"),
        ),
        migrations.AddIndex(
            model_name="sagaevent",
            index=sagas.models.fields.SparseIndex(fields=["queue", "due_at"], name="sagas_event_due", present="due_at"),
        ),
        migrations.AddIndex(
            model_name="sagaevent",
            index=models.Index(fields=["state", "id"], name="sagas_event_state"),
        ),
        migrations.AddConstraint(
            model_name="sagaevent",
            constraint=models.UniqueConstraint(fields=("key", "saga_type", "event_id"), name="sagas_event_id"),
        ),
    ]

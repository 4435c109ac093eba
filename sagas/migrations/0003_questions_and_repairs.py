import django.db.models.deletion
from django.conf import settings
from django.db import migrations, models

import sagas.models.fields


class Migration(migrations.Migration):
    dependencies = [
        ("sagas", "0002_trees_gates_and_locks"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="AlertRecord",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("key", sagas.models.fields.ExactCharField(max_length=32)),
                ("function", sagas.models.fields.ExactCharField(max_length=100)),
                ("stage", models.IntegerField(default=0)),
                ("version", models.BigIntegerField(default=0)),
                ("alert_json", sagas.models.fields.ExactTextField()),
                ("ended_at", models.DateTimeField(null=True)),
                ("has_returned", models.BooleanField(default=False)),
                ("delivered_at", models.DateTimeField(null=True)),
                ("not_before", models.DateTimeField()),
                ("attempts", models.IntegerField(default=0)),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="BulkMember",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("saga_id", models.UUIDField()),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="Recheck",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("undos_of", models.UUIDField(null=True)),
                ("queue", sagas.models.fields.ExactCharField(max_length=100)),
                ("due_at", models.DateTimeField(null=True)),
                ("began_at", models.DateTimeField(null=True)),
                ("told_up_to", models.UUIDField(null=True)),
                ("result", models.IntegerField(null=True)),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="SearchValue",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("digest", sagas.models.fields.ExactCharField(max_length=80)),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="Submission",
            fields=[
                ("id", models.UUIDField(primary_key=True, serialize=False)),
                ("created_at", models.DateTimeField(db_index=True)),
                ("url", sagas.models.fields.ExactTextField()),
                ("message", sagas.models.fields.ExactTextField()),
                ("level", models.IntegerField(default=0)),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.AlterModelOptions(
            name="sagainstance",
            options={
                "base_manager_name": "objects",
                "default_permissions": ("view",),
                "permissions": [
                    ("retry_sagainstance", "Can retry a saga"),
                    ("escalate_sagainstance", "Can escalate a saga"),
                    ("mark_done_sagainstance", "Can mark a saga's step as done"),
                    ("resolve_sagainstance", "Can resolve a saga"),
                    ("cancel_sagainstance", "Can cancel a saga"),
                    ("restart_sagainstance", "Can restart a saga"),
                    ("send_sagainstance", "Can send an event to a saga"),
                    ("edit_sagainstance", "Can correct a saga's context"),
                    ("erase_sagainstance", "Can erase a saga's personal data"),
                    ("recheck_sagainstance", "Can recheck a saga with its providers"),
                    ("pause_sagainstance", "Can pause and resume gates and saga types"),
                ],
                "verbose_name": "saga",
                "verbose_name_plural": "sagas",
            },
        ),
        migrations.AddField(
            model_name="barrier",
            name="outage_lane",
            field=sagas.models.fields.ExactCharField(max_length=255, null=True),
        ),
        migrations.AddField(
            model_name="barrier",
            name="value_mailed_at",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="lane",
            name="error",
            field=sagas.models.fields.ExactTextField(null=True),
        ),
        migrations.AddField(
            model_name="lane",
            name="outages",
            field=models.IntegerField(db_default=0, default=0),
        ),
        migrations.AddField(
            model_name="lane",
            name="probe_at",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="lane",
            name="tripped_at",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="sagaevent",
            name="must_be_handled",
            field=models.BooleanField(null=True),
        ),
        migrations.AddField(
            model_name="sagaevent",
            name="sent_by",
            field=sagas.models.fields.ExactCharField(max_length=255, null=True),
        ),
        migrations.AddField(
            model_name="sagaevent",
            name="wait_id",
            field=sagas.models.fields.ExactCharField(max_length=100, null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="expected_by",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="extension_json",
            field=sagas.models.fields.ExactTextField(null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="mismatch",
            field=models.CharField(max_length=16, null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="retried_with",
            field=models.UUIDField(null=True),
        ),
        migrations.AlterField(
            model_name="historyentry",
            name="kind",
            field=models.CharField(
                choices=[
                    ("attempt", "Attempt"),
                    ("event", "Event"),
                    ("operation", "Operation"),
                    ("note", "Note"),
                    ("question", "Question"),
                ],
                max_length=16,
            ),
        ),
        migrations.AlterField(
            model_name="historyentry",
            name="outcome",
            field=models.CharField(
                choices=[
                    ("succeeded", "Succeeded"),
                    ("failed", "Failed"),
                    ("in_doubt", "In doubt"),
                    ("timed_out", "Timed out"),
                    ("lost", "Worker lost"),
                    ("interrupted", "Interrupted"),
                    ("late", "Finished late"),
                    ("skipped", "Skipped"),
                    ("pending", "Pending"),
                    ("forked", "Children made"),
                    ("joined", "Joined"),
                    ("chose", "Decided"),
                    ("confirmed", "Provider says yes"),
                    ("denied", "Provider says no"),
                    ("unsettled", "Not settled yet"),
                    ("consumed", "Consumed"),
                    ("ignored", "Ignored"),
                    ("retry", "Retried"),
                    ("escalate", "Escalated"),
                    ("mark_done", "Marked as done"),
                    ("resolve", "Resolved"),
                    ("cancel", "Cancelled"),
                    ("restart", "Restarted"),
                    ("send", "Event sent"),
                    ("recheck", "Recheck asked for"),
                    ("dismiss", "Dismissed"),
                    ("erase", "Erased"),
                    ("cancel_too_late", "Too late to cancel"),
                    ("expired", "Expired"),
                    ("handed_back", "Handed back"),
                    ("gave_up", "Given up"),
                    ("owed_again", "Undo owed again"),
                    ("phase", "Phase entered"),
                    ("group_undone", "Children undone"),
                    ("mismatch", "Mismatch"),
                    ("committed", "Committed"),
                    ("on_failure", "Went on after a failure"),
                    ("cleaning_up", "Clean-up begun"),
                ],
                max_length=16,
            ),
        ),
        migrations.AlterField(
            model_name="sagainstance",
            name="parent",
            field=models.ForeignKey(
                db_constraint=False,
                db_index=False,
                null=True,
                on_delete=django.db.models.deletion.CASCADE,
                related_name="children",
                to="sagas.sagainstance",
                verbose_name="parent",
            ),
        ),
        migrations.AddIndex(
            model_name="lane",
            index=sagas.models.fields.SparseIndex(
                fields=["tripped_at"], name="sagas_lane_tripped", present="tripped_at"
            ),
        ),
        migrations.AddIndex(
            model_name="sagaevent",
            index=models.Index(fields=["key", "saga_type", "state"], name="sagas_event_pending"),
        ),
        migrations.AddIndex(
            model_name="sagaevent",
            index=sagas.models.fields.SparseIndex(
                fields=["must_be_handled", "state"], name="sagas_event_unhandled", present="must_be_handled"
            ),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(fields=["mismatch"], name="sagas_mismatch", present="mismatch"),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(fields=["expected_by"], name="sagas_expected", present="expected_by"),
        ),
        migrations.AddConstraint(
            model_name="alertrecord",
            constraint=models.UniqueConstraint(fields=("key", "function"), name="sagas_alert_key"),
        ),
        migrations.AddField(
            model_name="bulkmember",
            name="action",
            field=models.ForeignKey(
                db_constraint=False,
                on_delete=django.db.models.deletion.CASCADE,
                related_name="members",
                to="sagas.bulkaction",
            ),
        ),
        migrations.AddField(
            model_name="recheck",
            name="audit",
            field=models.ForeignKey(
                db_index=False,
                null=True,
                on_delete=django.db.models.deletion.CASCADE,
                related_name="rechecks",
                to="sagas.bulkaction",
            ),
        ),
        migrations.AddField(
            model_name="recheck",
            name="saga",
            field=models.ForeignKey(
                db_constraint=False,
                on_delete=django.db.models.deletion.CASCADE,
                related_name="+",
                to="sagas.sagainstance",
            ),
        ),
        migrations.AddField(
            model_name="searchvalue",
            name="saga",
            field=models.ForeignKey(
                db_constraint=False,
                on_delete=django.db.models.deletion.CASCADE,
                related_name="+",
                to="sagas.sagainstance",
            ),
        ),
        migrations.AddIndex(
            model_name="recheck",
            index=sagas.models.fields.SparseIndex(
                fields=["queue", "due_at"], name="sagas_recheck_due", present="due_at"
            ),
        ),
        migrations.AddIndex(
            model_name="recheck",
            index=models.Index(fields=["audit", "result"], name="sagas_recheck_audit"),
        ),
        migrations.AddIndex(
            model_name="searchvalue",
            index=models.Index(fields=["digest"], name="sagas_search_digest"),
        ),
    ]

import django.db.models.deletion
from django.conf import settings
from django.db import migrations, models

import sagas.models.fields


class Migration(migrations.Migration):
    dependencies = [
        ("sagas", "0001_initial"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.AddField(
            model_name="sagainstance",
            name="owner_id",
            field=models.UUIDField(null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="parent",
            field=models.ForeignKey(
                db_constraint=False,
                db_index=False,
                null=True,
                on_delete=django.db.models.deletion.DO_NOTHING,
                related_name="children",
                to="sagas.sagainstance",
                verbose_name="parent",
            ),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="parent_index",
            field=models.IntegerField(null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="position",
            field=models.IntegerField(null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="root",
            field=models.ForeignKey(
                db_constraint=False,
                db_index=False,
                null=True,
                on_delete=django.db.models.deletion.DO_NOTHING,
                related_name="+",
                to="sagas.sagainstance",
            ),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="shape_json",
            field=sagas.models.fields.ExactTextField(null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="stuck_since",
            field=models.DateTimeField(null=True),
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
                    ("group_undone", "Children undone"),
                ],
                max_length=16,
            ),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(fields=["stuck_since"], name="sagas_stuck", present="stuck_since"),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(
                fields=["parent", "parent_index", "state", "position"], name="sagas_parent", present="parent"
            ),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(fields=["root", "due_at"], name="sagas_root", present="root"),
        ),
    ]

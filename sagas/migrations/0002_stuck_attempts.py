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
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(fields=["stuck_since"], name="sagas_stuck", present="stuck_since"),
        ),
    ]

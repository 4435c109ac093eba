import uuid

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
        migrations.CreateModel(
            name="Barrier",
            fields=[
                ("name", sagas.models.fields.ExactCharField(max_length=102, primary_key=True, serialize=False)),
                ("paused_at", models.DateTimeField(null=True)),
                ("closed_at", models.DateTimeField(null=True)),
                ("outages", models.IntegerField(default=0)),
                ("error", sagas.models.fields.ExactTextField(blank=True)),
                ("prober", models.UUIDField(null=True)),
                ("probed_lane", sagas.models.fields.ExactCharField(blank=True, max_length=255)),
                ("probe_at", models.DateTimeField(null=True)),
                ("mailed_at", models.DateTimeField(null=True)),
                ("due_at", models.DateTimeField(null=True)),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="BarrierEntry",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("barrier", sagas.models.fields.ExactCharField(max_length=102)),
                (
                    "what",
                    models.CharField(
                        choices=[
                            ("paused", "Paused"),
                            ("resumed", "Resumed"),
                            ("closed", "Closed"),
                            ("opened", "Opened"),
                        ],
                        max_length=16,
                    ),
                ),
                ("at", models.DateTimeField()),
                ("actor", sagas.models.fields.ExactCharField(blank=True, max_length=255)),
                ("note", sagas.models.fields.ExactTextField(blank=True)),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="BulkAction",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                ("operation", models.CharField(max_length=16)),
                ("actor", sagas.models.fields.ExactCharField(max_length=255)),
                ("arguments_json", sagas.models.fields.ExactTextField()),
                ("carried_json", sagas.models.fields.ExactTextField(null=True)),
                ("watermark", models.BigIntegerField()),
                ("example", models.UUIDField()),
                ("total", models.IntegerField()),
                ("applied", models.IntegerField(default=0)),
                ("skipped", models.IntegerField(default=0)),
                ("sample_json", sagas.models.fields.ExactTextField(default="[]")),
                ("error", sagas.models.fields.ExactTextField(blank=True)),
                ("stopped_by", sagas.models.fields.ExactCharField(blank=True, max_length=255)),
                ("queue", sagas.models.fields.ExactCharField(max_length=100)),
                ("created_at", models.DateTimeField()),
                ("due_at", models.DateTimeField(db_index=True, null=True)),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="BulkBatch",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("sagas_json", sagas.models.fields.ExactTextField()),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="Lane",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("barrier", sagas.models.fields.ExactCharField(max_length=102)),
                ("name", sagas.models.fields.ExactCharField(blank=True, max_length=255)),
                ("next_at", models.DateTimeField(null=True)),
                ("probed_at", models.DateTimeField(null=True)),
                ("probed_id", models.UUIDField(null=True)),
                ("due_at", models.DateTimeField(null=True)),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="Lock",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", sagas.models.fields.ExactCharField(max_length=255)),
                ("saga_id", models.UUIDField()),
                ("turn", models.BigIntegerField()),
                ("held", models.BooleanField(null=True)),
                ("since", models.DateTimeField()),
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
                    ("pause_sagainstance", "Can pause and resume gates and saga types"),
                ],
                "verbose_name": "saga",
                "verbose_name_plural": "sagas",
            },
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="about_ref",
            field=sagas.models.fields.ExactCharField(max_length=400, null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="barrier",
            field=sagas.models.fields.ExactCharField(max_length=102, null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="carried_json",
            field=sagas.models.fields.ExactTextField(null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="cause",
            field=models.CharField(max_length=16, null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="lane",
            field=sagas.models.fields.ExactCharField(max_length=255, null=True),
        ),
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
            name="place",
            field=models.IntegerField(null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="position",
            field=models.IntegerField(null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="queued_at",
            field=models.DateTimeField(null=True),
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
            index=sagas.models.fields.SparseIndex(
                fields=["queue", "saga_type", "state", "due_at"], name="sagas_share", present="due_at"
            ),
        ),
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(
                fields=["barrier", "place", "lane", "queued_at", "id"], name="sagas_line", present="barrier"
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
        migrations.AddIndex(
            model_name="sagainstance",
            index=sagas.models.fields.SparseIndex(fields=["about_ref", "id"], name="sagas_about", present="about_ref"),
        ),
        migrations.AddIndex(
            model_name="barrierentry",
            index=models.Index(fields=["barrier", "id"], name="sagas_barrier_entry"),
        ),
        migrations.AddField(
            model_name="bulkbatch",
            name="action",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.CASCADE, related_name="batches", to="sagas.bulkaction"
            ),
        ),
        migrations.AddIndex(
            model_name="lane",
            index=sagas.models.fields.SparseIndex(
                fields=["barrier", "due_at"], name="sagas_lane_due", present="due_at"
            ),
        ),
        migrations.AddConstraint(
            model_name="lane",
            constraint=models.UniqueConstraint(fields=("barrier", "name"), name="sagas_lane_name"),
        ),
        migrations.AddIndex(
            model_name="lock",
            index=models.Index(fields=["name", "turn", "id"], name="sagas_lock_line"),
        ),
        migrations.AddIndex(
            model_name="lock",
            index=models.Index(fields=["saga_id"], name="sagas_lock_saga"),
        ),
        migrations.AddConstraint(
            model_name="lock",
            constraint=models.UniqueConstraint(fields=("name", "held"), name="sagas_lock_holder"),
        ),
    ]

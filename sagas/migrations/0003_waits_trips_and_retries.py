from django.db import migrations, models

import sagas.models.fields


class Migration(migrations.Migration):
    dependencies = [
        ("sagas", "0002_trees_gates_and_locks"),
    ]

    operations = [
        migrations.AddField(
            model_name="barrier",
            name="value_mailed_at",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="barrier",
            name="outage_lane",
            field=sagas.models.fields.ExactCharField(max_length=255, null=True),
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
            name="wait_id",
            field=sagas.models.fields.ExactCharField(max_length=100, null=True),
        ),
        migrations.AddField(
            model_name="sagainstance",
            name="retried_with",
            field=models.UUIDField(null=True),
        ),
        # Only `on_delete` changes, so this runs no SQL.
        migrations.AlterField(
            model_name="sagainstance",
            name="parent",
            field=models.ForeignKey(
                db_constraint=False,
                db_index=False,
                null=True,
                on_delete=models.CASCADE,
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
    ]

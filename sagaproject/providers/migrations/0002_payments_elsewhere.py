from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("providers", "0001_initial"),
    ]

    operations = [
        migrations.DeleteModel(
            name="Charge",
        ),
        migrations.AlterField(
            model_name="fault",
            name="kind",
            field=models.CharField(
                choices=[("courier", "The courier is down")], max_length=16, primary_key=True, serialize=False
            ),
        ),
    ]

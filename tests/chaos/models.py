"""The run has an app of its own, which needs nothing private of the engine and so loads under any --engine."""

from django.db import models


class Write(models.Model):
    """What an atomic step did. Nothing makes it idempotent, so a second run would show."""

    key = models.CharField(max_length=255, db_index=True)
    action = models.CharField(max_length=50)

    def __str__(self):
        return f"{self.key} {self.action}"

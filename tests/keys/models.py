# ruff: noqa: DJ008
from django.db import models

from sagas.models import HistoryEntry, SagaEvent, SagaInstance


class Protects(models.Model):
    saga = models.ForeignKey(SagaInstance, models.PROTECT, null=True, related_name="+")
    entry = models.ForeignKey(HistoryEntry, models.PROTECT, null=True)
    event = models.ForeignKey(SagaEvent, models.PROTECT, null=True)


class Restricts(models.Model):
    saga = models.ForeignKey(SagaInstance, models.RESTRICT, null=True)
    entry = models.ForeignKey(HistoryEntry, models.RESTRICT, null=True)
    event = models.ForeignKey(SagaEvent, models.RESTRICT, null=True)


class Receipt(models.Model):
    saga = models.ForeignKey(SagaInstance, models.CASCADE)


class Audit(models.Model):
    receipt = models.ForeignKey(Receipt, models.PROTECT)


class Constrains(models.Model):
    saga = models.ForeignKey(SagaInstance, models.DO_NOTHING)


class Customer(models.Model):
    pass


class CustomerSaga(SagaInstance):
    customer = models.ForeignKey(Customer, models.CASCADE)


class ProxySaga(SagaInstance):
    class Meta:
        proxy = True

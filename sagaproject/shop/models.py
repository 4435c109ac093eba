from decimal import Decimal

from django.db import models


class Product(models.Model):
    sku = models.SlugField(max_length=32, primary_key=True)
    name = models.CharField(max_length=100)
    price = models.DecimalField(max_digits=8, decimal_places=2)
    digital = models.BooleanField(default=False)
    #: Orders for a scarce product run one at a time.
    scarce = models.BooleanField(default=False)

    class Meta:
        ordering = ["price"]

    def __str__(self) -> str:
        return self.name


class Order(models.Model):
    class Status(models.TextChoices):
        PLACED = "placed"
        CONFIRMED = "confirmed"
        IN_TRANSIT = "in transit"
        DELIVERED = "delivered"
        CANCELLED = "cancelled"

    reference = models.CharField(max_length=255, unique=True)
    amount = models.DecimalField(max_digits=10, decimal_places=2, default=Decimal(0))
    status = models.CharField(max_length=16, choices=Status, default=Status.PLACED)
    tracking = models.CharField(max_length=32, blank=True)

    class Meta:
        permissions = [("approve_order", "Can approve or reject a large order")]

    def __str__(self) -> str:
        return self.reference


class Subscription(models.Model):
    product = models.ForeignKey(Product, models.PROTECT)
    address = models.CharField(max_length=200)
    paid_until = models.DateField()

    def __str__(self) -> str:
        return f"{self.product} until {self.paid_until}"


class Invoice(models.Model):
    class Status(models.TextChoices):
        OPEN = "open"
        PAID = "paid"
        VOID = "void"

    subscription = models.ForeignKey(Subscription, models.PROTECT)
    amount = models.DecimalField(max_digits=10, decimal_places=2)
    status = models.CharField(max_length=8, choices=Status, default=Status.OPEN)

    def __str__(self) -> str:
        return f"Invoice {self.pk}"


class StoredAlert(models.Model):
    """The latest word about one cause of trouble, for the demo's page of alerts."""

    key = models.CharField(max_length=255, unique=True)
    title = models.TextField()
    text = models.TextField()
    url = models.TextField(blank=True)
    count = models.PositiveIntegerField()
    resolved = models.BooleanField()
    received_at = models.DateTimeField(auto_now=True)

    class Meta:
        ordering = ["resolved", "-received_at"]

    def __str__(self) -> str:
        return self.title

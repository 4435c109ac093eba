from datetime import timedelta
from decimal import Decimal

from django.utils import timezone

from sagaproject.providers.models import Stock
from sagaproject.shop.models import Product, Subscription

PRODUCTS = [
    Product(sku="guide", name="Brewing guide (download)", price=Decimal("9.00"), digital=True),
    Product(sku="beans", name="Coffee beans, 1 kg", price=Decimal("19.90")),
    Product(sku="grinder", name="Hand-built grinder (few left)", price=Decimal("520.00"), scarce=True),
    Product(sku="machine", name="Espresso machine", price=Decimal("649.00")),
]


def stock_the_shop() -> None:
    """Adds what is missing, and changes nothing that is there."""
    Product.objects.bulk_create(PRODUCTS, ignore_conflicts=True)
    stock = [
        Stock(sku=product.sku, available=5 if product.scarce else 1000) for product in PRODUCTS if not product.digital
    ]
    Stock.objects.bulk_create(stock, ignore_conflicts=True)
    if not Subscription.objects.exists():
        yesterday = timezone.localdate() - timedelta(days=1)
        Subscription.objects.create(product_id="beans", address="1 Example Street", paid_until=yesterday)

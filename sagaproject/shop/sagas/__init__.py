"""The shop's sagas. Django imports this package at start-up, which registers them."""

from sagaproject.shop.sagas.delivery import Delivery
from sagaproject.shop.sagas.order import OrderSaga
from sagaproject.shop.sagas.renewal import RenewalSaga

__all__ = ["Delivery", "OrderSaga", "RenewalSaga"]

from django.contrib import admin
from django.urls import path

from sagaproject.providers import views as providers
from sagaproject.shop import views, webhooks

urlpatterns = [
    path("", views.place_order, name="place_order"),
    path("orders/<uuid:reference>/", views.follow_order, name="follow_order"),
    path("orders/<uuid:reference>/decide/", views.decide_order, name="decide_order"),
    path("alerts/", views.list_alerts, name="list_alerts"),
    path("webhooks/courier/", webhooks.courier_webhook, name="courier_webhook"),
    path("webhooks/payments/", webhooks.payments_webhook, name="payments_webhook"),
    path("providers/", providers.set_faults, name="set_faults"),
    path("admin/", admin.site.urls),
]

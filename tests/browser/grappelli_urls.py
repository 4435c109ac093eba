from django.urls import include, path

from tests.urls import urlpatterns as others

urlpatterns = [path("grappelli/", include("grappelli.urls")), *others]

"""A django-tenants project that keeps sagas in each tenant's schema."""

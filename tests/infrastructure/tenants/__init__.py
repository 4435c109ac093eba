"""A django-tenants project. `settings` keeps sagas in each tenant's schema, and `shared` follows the manual."""

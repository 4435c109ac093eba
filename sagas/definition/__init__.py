"""The classes with which users declare sagas, and their validation. This package imports neither the ORM nor RQ."""

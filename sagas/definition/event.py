"""The base class of the events that sagas wait for."""

from typing import Any, ClassVar

from django.apps import apps

from sagas.definition.context import StoredModel
from sagas.definition.names import check_name
from sagas.errors import InvalidEvent


class Event(StoredModel):
    """Something that happened elsewhere, and that a saga can wait for."""

    #: The event is stored under this name, which defaults to `app_label.ClassName`. Subclasses do not inherit it.
    event_name: ClassVar[str]
    #: If this is True, an event that ends ignored or dead needs an operator's attention.
    must_be_handled: ClassVar[bool] = False
    #: The codec raises this for a value that cannot be stored or loaded.
    __invalid_error__ = InvalidEvent

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "event_name" in vars(cls):
            check_name(cls.event_name, f"{cls.__name__}.event_name")
        else:
            cls.event_name = _DefaultName()  # type: ignore[assignment]


class _DefaultName:
    """Computes the default event name on use, because an event may be declared before Django has loaded the apps."""

    def __get__(self, instance: object, owner: type) -> str:
        app = apps.get_containing_app_config(owner.__module__) if apps.apps_ready else None
        return f"{app.label if app else owner.__module__.partition('.')[0]}.{owner.__name__}"


def is_event_type(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Event) and value is not Event

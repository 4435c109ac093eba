"""The text that names the object that a saga is about, such as `shop.order:7`. This is a stored format."""

from typing import Any

from django.apps import apps
from django.core.exceptions import ValidationError
from django.db.models import CompositePrimaryKey, Model

from sagas._text import is_storable
from sagas.errors import InvalidArgument

MAX_REFERENCE_LENGTH = 400


def reference_to(obj: object) -> str:
    """Returns the text that names a model instance. An instance of a proxy is named by its concrete model."""
    if not isinstance(obj, Model):
        given = f"the class {obj.__name__}" if isinstance(obj, type) else type(obj).__name__
        raise InvalidArgument(f"`about` must be one instance of a Django model, not {given}.")
    opts = (obj._meta.concrete_model or obj)._meta
    parts = opts.pk.fields if isinstance(opts.pk, CompositePrimaryKey) else [opts.pk]
    reference = f"{opts.label_lower}:{','.join(_as_text(obj, field) for field in parts)}"
    if len(reference) > MAX_REFERENCE_LENGTH or not is_storable(reference):
        raise InvalidArgument(
            f"`about` cannot name this {opts.object_name}: its model's label and its primary key must fit in "
            f"{MAX_REFERENCE_LENGTH} characters, with no NUL or lone surrogate."
        )
    return reference


def _as_text(obj: Model, field: Any) -> str:
    value, name = getattr(obj, field.attname), obj._meta.object_name
    if value is None or hasattr(value, "resolve_expression"):
        raise InvalidArgument(f"`about` needs a primary key, and this {name} has none yet. Save it first.")
    try:
        # The value is normalised as a reload would do it, because a UUID can be assigned in several spellings.
        return str(field.to_python(value))
    except ValidationError:
        raise InvalidArgument(f"`about` needs a primary key, and {value!r} is not a valid one for {name}.") from None


def resolve(reference: str) -> tuple[type[Model] | None, str]:
    """Returns the model and the primary key as text. The model is None if this code does not have it."""
    label, _, pk = reference.partition(":")
    try:
        return apps.get_model(label), pk
    except LookupError:
        return None, pk

"""Reads the type arguments of generic classes, such as the context in `Saga[MyContext]`."""

from typing import Any, TypeVar, get_args, get_origin


def type_arguments(cls: type, generic: type) -> tuple[Any, ...]:
    """Returns the type arguments that `cls` gave to `generic`, directly or through the bases between them.

    A parameter that was never filled in comes back as its TypeVar.
    """
    if cls is generic:
        return tuple(getattr(generic, "__parameters__", ()))
    found: tuple[Any, ...] = ()
    for base in vars(cls).get("__orig_bases__", cls.__bases__):
        origin = get_origin(base) or base
        if isinstance(origin, type) and issubclass(origin, generic):
            given = dict(zip(getattr(origin, "__parameters__", ()), get_args(base), strict=False))
            found = tuple(given.get(argument, argument) for argument in type_arguments(origin, generic))
            if not any(isinstance(argument, TypeVar) for argument in found):
                break
    return found

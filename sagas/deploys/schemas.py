"""Describes what a context or an event accepts, and finds where a new description accepts less than an old one.

A description is the part of pydantic's JSON Schema that decides whether a value loads, plus the user's validators.
"""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, PydanticUserError, ValidationError, model_validator
from pydantic.alias_generators import to_camel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

_LOWER = ("minimum", "exclusive_minimum", "min_length", "min_items", "min_properties")
_UPPER = ("maximum", "exclusive_maximum", "max_length", "max_items", "max_properties", "max_digits", "decimal_places")
_EXACT = ("format", "pattern", "time_zone")
_TYPES = {str: "string", int: "integer", float: "number", bool: "boolean", type(None): "null"}


class Schema(BaseModel):
    """Titles, descriptions and defaults are left out, so that rewording them changes no description."""

    model_config = ConfigDict(alias_generator=to_camel)

    ref: str | None = Field(default=None, alias="$ref")
    type: str | None = None
    enum: list[Any] | None = None
    any_of: list[Self] = []
    properties: dict[str, Self] | None = None
    required: list[str] = []
    additional_properties: bool | Self = False
    property_names: Self | None = None
    items: bool | Self = True
    prefix_items: list[Self] = []

    format: str | None = None
    pattern: str | None = None
    time_zone: str | None = None
    #: The limits that JSON Schema has no word for, such as a date's bounds. Any new or changed one accepts less.
    constraints: list[str] = []
    multiple_of: int | float | None = None
    minimum: int | float | None = None
    exclusive_minimum: int | float | None = None
    maximum: int | float | None = None
    exclusive_maximum: int | float | None = None
    min_length: int | None = None
    max_length: int | None = None
    min_items: int | None = None
    max_items: int | None = None
    min_properties: int | None = None
    max_properties: int | None = None
    max_digits: int | None = None
    decimal_places: int | None = None

    #: A validator of the user's sees the value before its type does, and so may convert an old form.
    converts: bool = False
    #: The names of the user's validators that see the value after its type has accepted it.
    validators: list[str] = []

    @model_validator(mode="before")
    @classmethod
    def _use_one_spelling(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = dict(given)
        if "const" in given:
            given["enum"] = [given["const"]]
        if "oneOf" in given:
            given["anyOf"] = given["oneOf"]
        if isinstance(given.get("required"), list):
            given["required"] = sorted(given["required"], key=str)
        if given.get("format") == "password":  # A secret is stored as any other text is.
            del given["format"]
        return given

    def parts(self) -> Iterator["Schema"]:
        """Yields this schema and all that are nested in it."""
        yield self
        nested = [*self.any_of, *self.prefix_items, *(self.properties or {}).values()]
        for each in *nested, self.items, self.additional_properties, self.property_names:
            if isinstance(each, Schema):
                yield from each.parts()


class ModelSchema(BaseModel):
    """The schema of a context or an event, and those of the models and enums that it refers to."""

    root: Schema
    definitions: dict[str, Schema] = {}

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        for schema in self.root, *self.definitions.values():
            for part in schema.parts():
                self.resolve(part)
        return self

    def resolve(self, schema: Schema) -> Schema:
        """Follows a reference. What is said beside the reference is kept."""
        for _ in range(len(self.definitions) + 1):
            if schema.ref is None:
                return schema
            if (target := self.definitions.get(schema.ref)) is None:
                break
            beside = {name: getattr(schema, name) for name in schema.model_fields_set - {"ref"}}
            schema = target.model_copy(update=beside)
        raise ValueError(f"the reference {schema.ref!r} leads nowhere")


def _users_function(schema: Any) -> str:
    """Returns the name of a validator, or an empty string for those that pydantic's own types have."""
    function = schema["function"]["function"]
    function = getattr(function, "func", function)
    is_built_in = str(getattr(function, "__module__", "")).startswith("pydantic")
    return "" if is_built_in else getattr(function, "__name__", type(function).__name__)


def _constraints(given: Any, earlier: Iterable[str] = ()) -> JsonSchemaValue:
    names = "gt", "ge", "lt", "le", "now_op", "allowed_schemes"
    constraints = [*earlier, *(f"{name}={given[name]}" for name in names if name in given)]
    return {"constraints": constraints} if constraints else {}


class _Generator(GenerateJsonSchema):
    def function_before_schema(self, schema: Any) -> JsonSchemaValue:
        return self._converting(schema, self.generate_inner(schema["schema"]))

    def function_wrap_schema(self, schema: Any) -> JsonSchemaValue:
        return self._converting(schema, self.generate_inner(schema["schema"]))

    def function_plain_schema(self, schema: Any) -> JsonSchemaValue:
        return self._converting(schema, {"type": "custom"})

    def _converting(self, schema: Any, inner: JsonSchemaValue) -> JsonSchemaValue:
        return {**inner, "converts": True} if _users_function(schema) else inner

    def function_after_schema(self, schema: Any) -> JsonSchemaValue:
        inner = self.generate_inner(schema["schema"])
        if name := _users_function(schema):
            return {**inner, "validators": [*inner.get("validators", ()), name]}
        # pydantic applies a bound through a function of its own if it follows a validator, or is on a union.
        bounds = getattr(schema["function"]["function"], "keywords", {})
        return {**inner, **_constraints(bounds, inner.get("constraints", ()))}

    def url_schema(self, schema: Any) -> JsonSchemaValue:
        return {**super().url_schema(schema), **_constraints(schema)}

    def default_schema(self, schema: Any) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def decimal_schema(self, schema: Any) -> JsonSchemaValue:
        """pydantic's own schema for a decimal differs between its versions."""
        bounds = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
        bounds["multiple_of"] = "multipleOf"
        digits = {to_camel(name): schema[name] for name in ("max_digits", "decimal_places") if name in schema}
        return {"type": "decimal", **digits, **{bounds[name]: float(schema[name]) for name in bounds if name in schema}}

    def datetime_schema(self, schema: Any) -> JsonSchemaValue:
        zone = {"timeZone": str(schema["tz_constraint"])} if "tz_constraint" in schema else {}
        return {**super().datetime_schema(schema), **zone, **_constraints(schema)}

    def date_schema(self, schema: Any) -> JsonSchemaValue:
        return {**super().date_schema(schema), **_constraints(schema)}

    def time_schema(self, schema: Any) -> JsonSchemaValue:
        return {**super().time_schema(schema), **_constraints(schema)}

    def timedelta_schema(self, schema: Any) -> JsonSchemaValue:
        return {**super().timedelta_schema(schema), **_constraints(schema)}

    def dict_schema(self, schema: Any) -> JsonSchemaValue:
        """pydantic's own schema leaves out the type of the keys. A key of any type is stored as text."""
        keys, values = (
            self.generate_inner(schema[name]) if name in schema else {} for name in ("keys_schema", "values_schema")
        )
        described = {"type": "object", "additionalProperties": values or True}
        self.update_with_validations(described, schema, self.ValidationsMapping.object)
        return described if keys in ({}, {"type": "string"}) else {**described, "propertyNames": keys}

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> JsonSchemaValue:
        return {"type": "custom"}


@lru_cache(maxsize=256)
def schema_of(model: type[BaseModel]) -> ModelSchema:
    try:
        root = model.model_json_schema(by_alias=False, ref_template="{model}", schema_generator=_Generator)
        return ModelSchema.model_validate({"definitions": root.pop("$defs", {}), "root": root})
    except (PydanticUserError, ValidationError, KeyError):
        # The user has given some type a JSON Schema of their own, which this format cannot hold.
        fields = {name: {"type": "custom"} for name in model.model_fields}
        required = [name for name, field in model.model_fields.items() if field.is_required()]
        return ModelSchema.model_validate({"root": {"type": "object", "properties": fields, "required": required}})


def may_convert(model: type[BaseModel]) -> bool:
    described = schema_of(model)
    return described.resolve(described.root).converts


class Change(NamedTuple):
    """A way in which a value that was stored under the old schema may not load under the new one."""

    path: str
    what: str
    is_warning: bool = False
    is_rename: bool = False


def changes(old: ModelSchema, new: ModelSchema) -> list[Change]:
    return list(dict.fromkeys(_Comparison(old, new).compare(old.root, new.root, "")))


class _Comparison:
    def __init__(self, old: ModelSchema, new: ModelSchema) -> None:
        self._old, self._new = old, new
        #: The pairs that are being compared further up. A model that contains itself would never end otherwise.
        self._open: set[tuple[int, int]] = set()

    def compare(self, old: Schema, new: Schema, path: str) -> list[Change]:
        if (pair := (id(old), id(new))) in self._open:
            return []
        self._open.add(pair)
        old, new = self._old.resolve(old), self._new.resolve(new)
        found = list(self._compare_resolved(old, new, path))
        self._open.remove(pair)
        if new.converts:
            migrated = [each for each in found if not each.is_rename]
            return [
                each if each.is_warning else Change(each.path, f"{each.what}, but a validator may migrate it", True)
                for each in migrated
            ]
        return found

    def _compare_resolved(self, old: Schema, new: Schema, path: str) -> Iterator[Change]:
        for name in new.validators:
            if name not in old.validators:
                yield Change(path, f"has the new validator {name}, which may refuse a stored value", is_warning=True)
        if old.any_of:
            left = [each for each in new.constraints if each not in old.constraints]
            checked = new.model_copy(update={"validators": [], "constraints": left})
            for member in old.any_of:
                yield from self.compare(member, checked, path)
            return
        for constraint in new.constraints:
            if constraint not in old.constraints:
                yield Change(path, f"now has the constraint {constraint}")
        if new.any_of:
            yield from self._compare_with_union(old, new, path)
        elif new.enum is not None and old.enum is not None:
            if lost := [value for value in old.enum if value not in new.enum]:
                yield Change(path, f"no longer accepts {', '.join(map(repr, lost))}")
        elif new.enum is not None:
            yield Change(path, f"now accepts only {', '.join(map(repr, new.enum))}")
        elif not _is_wider(old.type, new.type):
            yield Change(path, f"no longer accepts {_type_name(old)}")
        else:
            yield from _tighter_limits(old, new, path)
            if new.type == "array":
                yield from self._compare_items(old, new, path)
            elif new.type == "object":
                yield from self._compare_fields(old, new, path)

    def _compare_with_union(self, old: Schema, new: Schema, path: str) -> list[Change]:
        """Reports the differences from the member that comes closest."""
        if old.enum is not None and len(old.enum) > 1:
            singles = [Schema(enum=[value], type=_TYPES.get(type(value))) for value in old.enum]
            return [change for single in singles for change in self._compare_with_union(single, new, path)]
        alike = [each for each in new.any_of if self._new.resolve(each).type == old.type]
        results = [self.compare(old, each, path) for each in (*alike, *new.any_of)]
        closest = min(results[: len(alike)] or results, key=lambda found: sum(not each.is_warning for each in found))
        return min((found for found in results if all(each.is_warning for each in found)), key=len, default=closest)

    def _compare_items(self, old: Schema, new: Schema, path: str) -> Iterator[Change]:
        def item(schema: Schema, index: int) -> Schema:
            return schema.prefix_items[index] if index < len(schema.prefix_items) else _or_any(schema.items)

        fixed = len(old.prefix_items) or max(len(new.prefix_items), 1)
        for index in range(fixed):
            yield from self.compare(item(old, index), item(new, index), f"{path}[]")

    def _compare_fields(self, old: Schema, new: Schema, path: str) -> Iterator[Change]:
        before, after, prefix = old.properties or {}, new.properties or {}, f"{path}." if path else ""
        if new.properties is None:  # It is a dict.
            for value in before.values() if old.properties else [_or_any(old.additional_properties)]:
                yield from self.compare(value, _or_any(new.additional_properties), f"{path}[]")
            if (keys := new.property_names) is not None:
                old_keys = self._old.resolve(old.property_names or Schema(type="string"))
                if keys.type == "string":  # A key of any type is stored as text.
                    old_keys = old_keys.model_copy(update={"type": "string", "any_of": []})
                yield from self.compare(old_keys, keys, f"{path} (a key)")
        for name, schema in after.items():
            if name in before:
                yield from self.compare(before[name], schema, prefix + name)
                if name in new.required and name not in old.required:
                    yield Change(prefix + name, "has lost its default, which older sagas may rely on", is_warning=True)
            elif name in new.required:
                yield Change(prefix + name, "is new and has no default")
            elif old.properties is None:
                yield from self.compare(_or_any(old.additional_properties), schema, prefix + name)
        lost, gained = sorted(before.keys() - after.keys()), sorted(after.keys() - before.keys() - set(new.required))
        if lost and gained:
            yield Change(path, f"has lost {', '.join(lost)}, and has gained {', '.join(gained)}", True, is_rename=True)


def _or_any(schema: Schema | bool) -> Schema:
    return schema if isinstance(schema, Schema) else Schema()


def _is_wider(old: str | None, new: str | None) -> bool:
    """A decimal is stored as text, and loads from a number too."""
    wider = {("integer", "number"), ("integer", "decimal"), ("number", "decimal"), ("decimal", "string")}
    return new is None or old == new or (old, new) in wider


def _type_name(schema: Schema) -> str:
    return "every value" if schema.type is None else "None" if schema.type == "null" else f"the type {schema.type}"


def _tighter_limits(old: Schema, new: Schema, path: str) -> Iterator[Change]:
    for name in *_LOWER, *_UPPER, *_EXACT:
        was, now = getattr(old, name), getattr(new, name)
        if was is None and name in ("minimum", "maximum"):
            was = getattr(old, f"exclusive_{name}")
        is_kept = now is None or (
            was is not None and (now <= was if name in _LOWER else now >= was if name in _UPPER else now == was)
        )
        if not is_kept:
            yield Change(path, f"now has the {name.replace('_', ' ')} {now!r}")
    if new.multiple_of and not (old.multiple_of and Decimal(str(old.multiple_of)) % Decimal(str(new.multiple_of)) == 0):
        yield Change(path, f"now has to be a multiple of {new.multiple_of!r}")
    was, now = _whole_digits(old), _whole_digits(new)
    if was is not None and now is not None and now < was and old.decimal_places != new.decimal_places:
        yield Change(path, f"now has at most {now} digits before the decimal point")


def _whole_digits(schema: Schema) -> int | None:
    return None if schema.max_digits is None else schema.max_digits - (schema.decimal_places or 0)

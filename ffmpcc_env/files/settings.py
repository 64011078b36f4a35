"""The base class of all settings: frozen pydantic models whose errors say which key is wrong and how to fix it.

A "table" is a mapping of keys to values, as it is written in a YAML file.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeVar, cast

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo, model_validator

from .errors import InputError, unknown_name


def _refuse_booleans(value: Any) -> Any:
    """Reject True and False, which pydantic would otherwise accept as the numbers 1 and 0."""
    if isinstance(value, bool):
        raise InputError(f"must be a number, not {str(value).lower()}.")
    return value


Number = Annotated[float, Field(ge=-1e9, le=1e9), BeforeValidator(_refuse_booleans)]
Positive = Annotated[float, Field(gt=0, le=1e9), BeforeValidator(_refuse_booleans)]
NonNegative = Annotated[float, Field(ge=0, le=1e9), BeforeValidator(_refuse_booleans)]
Fraction = Annotated[float, Field(ge=0, le=1), BeforeValidator(_refuse_booleans)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_refuse_booleans)]
Index = Annotated[int, Field(ge=0), BeforeValidator(_refuse_booleans)]

# Marks a key that version 1 of the scenario format does not have, as in `Annotated[Positive, VERSION_2]`.
VERSION_2 = "version 2"


def describe_error(error: ValidationError) -> str:
    """Return the first of pydantic's validation errors as one line, in the form "key.path: what is wrong"."""
    first = error.errors(include_url=False)[0]
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"]).lstrip(".")
    given = repr(first["input"])[:60]
    if first["type"] == "value_error":
        what = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        what = "is missing. Add it."
    elif first["type"] == "model_type":
        what = f"must be a table of keys and values, but is {given}."
    elif first["type"] == "too_long":
        what = f"has more entries than the limit of {first['ctx']['max_length']:,}."
    elif given == "nan":
        what = "must be a finite number, but is NaN."
    else:
        what = f"{first['msg'].replace('Input should', 'must').replace('a valid tuple', 'a list')}, but is {given}."
    return f"{place}: {what}" if place else what


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _InputErrorMeta(ModelMetaclass):
    """A metaclass that makes a direct call such as `Vehicle(mass=-1)` raise InputError instead of ValidationError.

    Pydantic builds nested models without calling the metaclass, so their errors keep the full path of keys.
    """

    def __call__(cls, *args: Any, **values: Any) -> Any:
        try:
            return super().__call__(*args, **values)
        except ValidationError as error:
            raise InputError(f"{cls.__name__}: {describe_error(error)}") from None


class Settings(BaseModel, metaclass=_InputErrorMeta):
    """An immutable, validated group of settings. Keys may be written in any letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, values: Any) -> Any:
        """Normalise the keys, and reject an unknown key with a suggestion of the closest valid one."""
        if not isinstance(values, Mapping):
            return values
        normalised = normalise_keys(values)
        for key in normalised:
            if key not in cls.model_fields:
                raise unknown_name("key", key, cls.model_fields)
        return normalised

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some values changed.

        Args:
            **changes: The new values, by key. A dictionary given for a nested group of settings changes only the keys
                that it contains, unless it has a `type` or `base` key, in which case it replaces the whole group.
        """
        return type(self)(**merge(self._values(), changes))

    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in type(self).model_fields}


@functools.cache
def _version_2_defaults(kind: type[Settings]) -> dict[str, Any]:
    """Return the default value of each field of a settings class that is marked `VERSION_2`."""
    fields = kind.model_fields.items()
    return {name: info.get_default(call_default_factory=True) for name, info in fields if VERSION_2 in info.metadata}


def version_2_keys(
    settings: Settings, place: tuple[str | int, ...] = ()
) -> Iterator[tuple[tuple[str | int, ...], bool]]:
    """Yield `(key path, is used)` for each `VERSION_2` key at any depth. A key is used if it is not at its default.

    These are the keys that version 1 of the scenario format lacks. `place` is the key path of `settings` itself.
    """
    defaults = _version_2_defaults(type(settings))
    for name, value in vars(settings).items():
        if name in defaults:
            yield (*place, name), value != defaults[name]
        # A fast test for Settings; `isinstance` with an abstract class is slow.
        elif isinstance(type(value), _InputErrorMeta):
            yield from version_2_keys(value, (*place, name))
        elif isinstance(value, tuple) and value and isinstance(type(value[0]), _InputErrorMeta):
            for index, each in enumerate(value):
                yield from version_2_keys(each, (*place, name, index))


def normalise_name(word: object) -> str:
    """Return a key or name in the form used for comparison: lower case, without surrounding spaces."""
    return str(word).strip().lower()


def normalise_keys(values: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a copy of a mapping with normalised keys. Raise InputError if two keys become equal."""
    normalised: dict[str, Any] = {}
    for key, value in values.items():
        if normalise_name(key) in normalised:
            raise InputError(f"the key '{normalise_name(key)}' is given twice. Keep one.")
        normalised[normalise_name(key)] = value
    return normalised


def merge(base: Mapping[str, Any], changes: Mapping[Any, Any]) -> dict[str, Any]:
    """Return `base` updated recursively with `changes`.

    A nested table in `changes` that has a `type` or `base` key replaces the old table instead of being merged into it.
    """
    merged = dict(base)
    for key, value in normalise_keys(changes).items():
        old = merged.get(key)
        old = old._values() if isinstance(old, Settings) else old
        partial = isinstance(value, Mapping) and not {"type", "base"} & set(normalise_keys(value))
        merged[key] = merge(old, value) if partial and isinstance(old, Mapping) else value
    return merged


def expand_base(given: Any, named: Mapping[str, Mapping[str, Any]], kind: str, default: str = "paper") -> Any:
    """Expand a preset's name, or a table of changes to a preset, into the full table of settings.

    `named` holds the presets by name. A table chooses its preset with the key `base`, or else gets `default`. `kind`
    names the presets in error messages. A value that is neither text nor a table is returned unchanged.
    """
    if isinstance(given, str):
        given = {"base": given}
    if not isinstance(given, Mapping):
        return given
    changes = normalise_keys(given)
    base = normalise_name(changes.pop("base", default))
    if base not in named:
        raise unknown_name(kind, base, named)
    return merge(named[base], changes)


Variant = TypeVar("Variant", bound=Settings)


def choose_variant(values: Any, variants: Mapping[str, type[Variant]], info: ValidationInfo) -> Variant:
    """Validate a table as the settings class that its `type` key selects from `variants` (a tagged union)."""
    if isinstance(values, tuple(variants.values())):
        return cast(Variant, values)
    table = normalise_keys(values) if isinstance(values, Mapping) else {}
    if "type" not in table:
        raise InputError(f"must be a table with a `type`, one of: {', '.join(variants)}.")
    name = normalise_name(table["type"])
    if name not in variants:
        raise unknown_name("type", name, variants)
    return variants[name].model_validate({**table, "type": name}, context=info.context)

"""The base of all settings: frozen, validated, and with errors that name the place and the fix."""

import functools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeVar, cast

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo, model_validator

from .errors import InputError, unknown_name


def _refuse_booleans(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError(f"must be a number, not {str(value).lower()}.")
    return value


Number = Annotated[float, Field(ge=-1e9, le=1e9), BeforeValidator(_refuse_booleans)]
Positive = Annotated[float, Field(gt=0, le=1e9), BeforeValidator(_refuse_booleans)]
NonNegative = Annotated[float, Field(ge=0, le=1e9), BeforeValidator(_refuse_booleans)]
Fraction = Annotated[float, Field(ge=0, le=1), BeforeValidator(_refuse_booleans)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_refuse_booleans)]
Index = Annotated[int, Field(ge=0), BeforeValidator(_refuse_booleans)]

VERSION_2 = "version 2"  # as in `Annotated[Positive, VERSION_2]`: a key that version 1 of the format does not have


def describe_error(error: ValidationError) -> str:
    """The first of pydantic's complaints, as 'place: what is wrong'."""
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


class _ClearErrors(ModelMetaclass):
    """Makes `Vehicle(mass=-1)` raise an InputError. Nested validation does not pass through here."""

    def __call__(cls, *args: Any, **values: Any) -> Any:
        try:
            return super().__call__(*args, **values)
        except ValidationError as error:
            raise InputError(f"{cls.__name__}: {describe_error(error)}") from None


class Settings(BaseModel, metaclass=_ClearErrors):
    """A frozen table of settings. Keys may be written in any letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        folded = normalise_keys(values)
        for key in folded:
            if key not in cls.model_fields:
                raise unknown_name("key", key, cls.model_fields)
        return folded

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some values changed. A dictionary changes only the keys that it names.

        Args:
            **changes: new values, by key.
        """
        return type(self)(**merge(self._values(), changes))

    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in type(self).model_fields}


@functools.cache
def _newer_defaults(kind: type[Settings]) -> dict[str, Any]:
    fields = kind.model_fields.items()
    return {name: info.get_default(call_default_factory=True) for name, info in fields if VERSION_2 in info.metadata}


def version_2_keys(
    settings: Settings, place: tuple[str | int, ...] = ()
) -> Iterator[tuple[tuple[str | int, ...], bool]]:
    """The place of each `VERSION_2` key, at any depth, and whether it is used: whether it differs from its default."""
    defaults = _newer_defaults(type(settings))
    for name, value in vars(settings).items():
        if name in defaults:
            yield (*place, name), value != defaults[name]
        elif isinstance(type(value), _ClearErrors):  # Settings; asking an abstract class is slow
            yield from version_2_keys(value, (*place, name))
        elif isinstance(value, tuple) and value and isinstance(type(value[0]), _ClearErrors):
            for index, each in enumerate(value):
                yield from version_2_keys(each, (*place, name, index))


def normalise_name(word: object) -> str:
    """A key or a name as it is compared: without regard to letter case or padding."""
    return str(word).strip().lower()


def normalise_keys(values: Mapping[Any, Any]) -> dict[str, Any]:
    folded: dict[str, Any] = {}
    for key, value in values.items():
        if normalise_name(key) in folded:
            raise InputError(f"the key '{normalise_name(key)}' is given twice. Keep one.")
        folded[normalise_name(key)] = value
    return folded


def merge(base: Mapping[str, Any], changes: Mapping[Any, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table. A table that names its `type` or `base` starts afresh."""
    merged = dict(base)
    for key, value in normalise_keys(changes).items():
        old = merged.get(key)
        old = old._values() if isinstance(old, Settings) else old
        partial = isinstance(value, Mapping) and not {"type", "base"} & set(normalise_keys(value))
        merged[key] = merge(old, value) if partial and isinstance(old, Mapping) else value
    return merged


def expand_base(given: Any, named: Mapping[str, Mapping[str, Any]], kind: str, default: str = "paper") -> Any:
    """A table from one of the `named` ones, given by its name or as the `base` of a table of changes."""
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
    """Validate a table as the variant that its `type` key names."""
    if isinstance(values, tuple(variants.values())):
        return cast(Variant, values)
    table = normalise_keys(values) if isinstance(values, Mapping) else {}
    if "type" not in table:
        raise InputError(f"must be a table with a `type`, one of: {', '.join(variants)}.")
    name = normalise_name(table["type"])
    if name not in variants:
        raise unknown_name("type", name, variants)
    return variants[name].model_validate({**table, "type": name}, context=info.context)

"""Safe reading and writing of YAML.

The loader builds only plain data (dictionaries, lists, text and numbers), so a file cannot run code. Its size limits
stop a small file from expanding until it fills the memory. Here and in error messages, a "table" is a mapping.
"""

import re
from typing import Any

import yaml

from .errors import InputError

MAX_DEPTH = 20
MAX_ALIASES = 1000
MAX_TABLES = 3000
MAX_ENTRIES = 50_000  # in one list or table
MAX_VALUES = 250_000  # in the whole file, counting each alias as a copy of the value that it names
ENTRY_VALUES = 20  # extra values allowed for each entry of the `long_list` of `parse_yaml`

_Base: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NUMBER_TAGS = ("tag:yaml.org,2002:int", "tag:yaml.org,2002:float", "tag:yaml.org,2002:timestamp")


class _Loader(_Base):  # type: ignore[misc]
    """A safe loader that rejects duplicate keys and reads numbers by the rules of YAML 1.2.

    Under those rules `1e-3` is a number, `010` is ten and `1:30` is text. PyYAML's own YAML 1.1 differs on all three.
    """

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [entry for entry in entries if entry[0] not in _NUMBER_TAGS]
        for first, entries in _Base.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise InputError(f"line {key.start_mark.line + 1}: the key '{key.value}' is given twice. Keep one.")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_DIGITS = list("-+.0123456789")
_Loader.add_implicit_resolver(_NUMBER_TAGS[0], re.compile(r"[-+]?[0-9]{1,18}$"), _DIGITS)
_Loader.add_implicit_resolver(
    _NUMBER_TAGS[1],
    re.compile(r"([-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?|[-+]?\.inf|\.nan)$", re.IGNORECASE),
    _DIGITS,
)
_Loader.add_constructor(_NUMBER_TAGS[0], lambda loader, node: int(loader.construct_scalar(node)))


def _check_limits(text: str, long_list: tuple[str, int] | None) -> None:
    """Raise InputError if the document exceeds a size limit. `parse_yaml` explains `long_list`.

    Only the parser's events are read, so no data is built from a file that is too large or would grow without bound.
    """
    values = aliases = tables = 0
    sizes: dict[str, int] = {}  # the number of values under each anchor
    open_nodes: list[tuple[str | None, int]] = []  # each unfinished list or table: its anchor, and `values` before it
    entries = [0]  # the number of entries so far in each open node
    key, most_listed = long_list or (None, 0)
    in_long_list, listed = False, 0
    event: Any
    for event in yaml.parse(text, _Loader):
        kind = type(event)
        entries[-1] += isinstance(event, yaml.NodeEvent)
        if len(open_nodes) == 1 and entries[-1] % 2:  # a top-level key
            in_long_list = kind is yaml.ScalarEvent and event.value.strip().lower() == key
        if in_long_list and len(open_nodes) == 2:
            listed += isinstance(event, yaml.NodeEvent)
            if listed > most_listed:
                raise InputError(f"{key}: has more entries than the limit of {most_listed:,}.")
        elif entries[-1] > MAX_ENTRIES:
            raise InputError(f"has a list with more entries than the limit of {MAX_ENTRIES:,}.")
        if kind is yaml.ScalarEvent:
            values += 1
            if event.anchor:
                sizes[event.anchor] = 1
        elif kind is yaml.SequenceStartEvent or kind is yaml.MappingStartEvent:
            open_nodes.append((event.anchor, values))
            entries.append(0)
            values, tables = values + 1, tables + (kind is yaml.MappingStartEvent)
            if len(open_nodes) > MAX_DEPTH:
                raise InputError(f"is nested deeper than the limit of {MAX_DEPTH} levels.")
            if tables > MAX_TABLES + listed:
                raise InputError(f"has more tables than the limit of {MAX_TABLES:,}.")
        elif kind is yaml.SequenceEndEvent or kind is yaml.MappingEndEvent:
            anchor, before = open_nodes.pop()
            entries.pop()
            if anchor:
                sizes[anchor] = values - before
        elif kind is yaml.AliasEvent:
            if event.anchor not in sizes:
                raise InputError(f"the alias *{event.anchor} must come after the whole of the value that it names.")
            values, aliases = values + sizes[event.anchor], aliases + 1
            if aliases > MAX_ALIASES:
                raise InputError(f"has more aliases than the limit of {MAX_ALIASES:,}.")
        if values > MAX_VALUES + ENTRY_VALUES * listed:
            raise InputError(f"has more values than the limit of {MAX_VALUES:,}, with its aliases written out.")


def parse_yaml(text: str, long_list: tuple[str, int] | None = None) -> Any:
    """Parse YAML text into plain data. Raise InputError if it is not valid or exceeds a size limit.

    `long_list` is `(key, maximum length)` for one top-level list of small tables, such as a scenario's obstacles, that
    may be longer than the usual limits allow.
    """
    try:
        _check_limits(text, long_list)
        return yaml.load(text, _Loader)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1} " if error.problem_mark else ""
        raise InputError(
            f"{line}is not valid YAML: {' '.join(filter(None, [error.context, error.problem]))}."
        ) from None
    # Raised for a tag that does not suit its value, such as `!!int abc`.
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, TypeError) as error:
        raise InputError(f"is not valid YAML: {str(error).splitlines()[0]}.") from None


class _Dumper(yaml.SafeDumper):
    """A safe dumper that quotes any text that `_Loader` would otherwise read back as a number."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [*yaml.SafeDumper.yaml_implicit_resolvers.get(first, []), *entries]
        for first, entries in _Loader.yaml_implicit_resolvers.items()
    }


def dump_yaml(data: Any) -> str:
    """Return plain data as YAML text, with the keys in their given order."""
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=120)

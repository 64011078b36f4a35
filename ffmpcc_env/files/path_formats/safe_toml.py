"""Parsing TOML under the same size limits as YAML (see `safe_yaml`)."""

import re
import tomllib
from typing import Any

from ..errors import InputError
from ..safe_yaml import MAX_DEPTH, MAX_ENTRIES, MAX_TABLES, MAX_VALUES
from .cells import MAX_LINES

# Matches a string or a comment. An unclosed string matches too, because otherwise the search would restart at each
# quote inside it and take quadratic time.
_TEXT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|\'\'\'(?:[^\']++|\'(?!\'\'))*+\'{0,5}'
    r'|"(?:[^"\\\n]++|\\.)*+"?|\'[^\'\n]*+\'?|#[^\n]*+',
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"\.(?:[^.=,\n]*+\.){{{MAX_DEPTH}}}")
_HEADER = re.compile(r"^[ \t]*+\[[^,=\n\]]*+\]++[ \t]*+$", re.MULTILINE)
TOO_MANY_TABLES = f"has more tables than the limit of {MAX_TABLES:,}."
TOO_DEEP = f"is nested deeper than the limit of {MAX_DEPTH} levels."
TOO_MANY_VALUES = f"has more values than the limit of {MAX_VALUES:,}."


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML text. Raise InputError if it is not valid or exceeds a size limit.

    `tomllib` is slow and has no limits of its own, so the size is estimated from the text before it is parsed.
    """
    if text.count("\n") > MAX_LINES:
        raise InputError(f"has more lines than the limit of {MAX_LINES:,}.")
    bare, strings = _TEXT.subn("", text, count=MAX_VALUES + 1)
    if max(strings, bare.count(",") + bare.count("="), bare.count("[") // 2, bare.count(".") // 2) > MAX_VALUES:
        raise InputError(TOO_MANY_VALUES)
    if bare.count("{") + len(_HEADER.findall(bare)) > MAX_TABLES:
        raise InputError(TOO_MANY_TABLES)
    if _DEEP_KEY.search(bare):
        raise InputError(TOO_DEEP)
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    except ValueError as error:
        raise InputError(f"is not valid TOML: {str(error)[:200]}.") from None
    _check_limits(data)
    return data


def _check_limits(data: Any) -> None:
    """Check the limits exactly on the parsed data, one level of nesting at a time."""
    level, values, tables = [data], 0, 0
    for _ in range(MAX_DEPTH):
        values, tables = values + sum(map(len, level)), tables + sum(isinstance(node, dict) for node in level)
        if tables > MAX_TABLES:
            raise InputError(TOO_MANY_TABLES)
        if max(map(len, level), default=0) > MAX_ENTRIES:
            raise InputError(f"has a list with more entries than the limit of {MAX_ENTRIES:,}.")
        if values > MAX_VALUES:
            raise InputError(TOO_MANY_VALUES)
        children = (child for node in level for child in (node.values() if isinstance(node, dict) else node))
        level = [child for child in children if isinstance(child, dict | list)]
    if level:
        raise InputError(TOO_DEEP)

"""Cells of a log that hold a list, such as "[0.0, 0.5, 1.0]", as Python, NumPy and pandas write them."""

import re
from collections.abc import Sequence

from .cells import LIST

_NUMBERS = r"[-+.\d\s,;eEnNaAiIfFoul]*+"  # with the letters of nan, inf, None and null
_FLAT = rf"(?:\[{_NUMBERS}\]|\({_NUMBERS}\))"
# A whole cell: a list, or a list of lists. The index in a title such as position[0] is no cell.
_CELL = re.compile(rf'(?<![^\s,;|])("?)({_FLAT}|[\[(]\s*+(?:{_FLAT}[\s,;]*+)++[\])])\1(?![^\s,;|])')
_WRAPPERS = re.compile(r"(?:np\.float\d\d|array|tensor)\(([^()]*?)(?:,\s*dtype=[\w.]+)?\)")
_PUNCTUATION = str.maketrans("[](),;", "      ")


def pack_lists(text: str) -> str:
    """Rewrite each list as one cell without separators, in which `LIST` stands before each entry."""
    if "[" not in text and "(" not in text:
        return text
    if "np.float" in text or "array(" in text or "tensor(" in text:
        text = _WRAPPERS.sub(r"\1", text)
    return _CELL.sub(_packed, text)


def _packed(cell: re.Match[str]) -> str:
    entries = cell[2].translate(_PUNCTUATION).split()
    if len(entries) == 1 or (entries and cell[2].count(";") and cell[2].count(",")):  # a unit, or decimal commas
        return cell[0]
    packed = LIST + LIST.join(entries) if entries else '""'
    return f'"{packed}{chr(10) * breaks}"' if entries and (breaks := cell[2].count("\n")) else packed


def entry_titles(title: str, entries: int) -> list[str]:
    """The titles of a column's entries: `p_x`, `p_y` and `p_z` for a point, and numbered points for a team's."""
    name, bracket, unit = re.match(r"([^\[(]*)([\[(]?)(.*)", title, re.DOTALL).groups()  # type: ignore[union-attr]
    name, unit = name.strip(), bracket + unit
    if entries == 1:
        return [title]
    if entries == 3:
        return [f"{name}_{axis}{unit}".lstrip("_") for axis in "xyz"]
    if entries % 3 == 0 and re.fullmatch(r"p|pos|positions?|points|xyz", name, re.IGNORECASE):
        return [f"{drone}_{axis}{unit}" for drone in range(entries // 3) for axis in "xyz"]
    return [f"{name}[{index}]" for index in range(entries)]


def unpacked_titles(titles: Sequence[str], entries: Sequence[int]) -> list[str]:
    return [each for title, count in zip(titles, entries, strict=True) for each in entry_titles(title, count)]

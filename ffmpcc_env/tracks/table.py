"""Paths from text tables: of points, or of polynomial pieces."""

from collections.abc import Sequence

import numpy as np

from ..compiling import Array
from ..course.knots import thinned
from ..course.paths import MAX_POINTS
from ..errors import InputError
from .cells import Cells, Line, decimal_mark, split_line, split_table, to_number
from .columns import UNITS, Column, guess_titles, read_title

SAMPLES_PER_PIECE = 25


def read_table(text: str, titles: Sequence[str] | None, vehicle: str | None, decimal: str | None) -> tuple[Array, str]:
    """The points in metres, (n, 2) or (n, 3), and a sentence on how they were read."""
    table = split_table(text, MAX_POINTS)
    rows = table.rows
    titles = titles or _header(table)
    width = len(titles) if titles else len(rows[0].cells)
    for row in rows:
        if len(row.cells) > width or (len(row.cells) < width and not titles):
            raise InputError(
                f"line {row.number} has {len(row.cells)} columns, where {width} are expected. Mend or remove it."
            )

    def numbers(indices: Sequence[int]) -> Array:
        cells = [(row.number, row.cells[index] if index < len(row.cells) else "") for row in rows for index in indices]
        mark = decimal or decimal_mark(cells, table.separator)
        return np.array([to_number(cell, mark, line) for line, cell in cells]).reshape(len(rows), len(indices))

    columns = [read_title(title) for title in titles or guess_titles(width, lambda: numbers(range(width)))]
    place = _places(columns)
    rows = _one_vehicle(rows, place.get("id"), vehicle)
    if "x^0" in place:
        roles = [role for role in place if "^" in role]
        if "duration" not in place:
            raise InputError("holds polynomial coefficients, but no `duration` column to say how long each piece is.")
        points = _sample_pieces(numbers([place[role] for role in ("duration", *roles)]), roles, rows)
        return points, f"{len(rows)} polynomial pieces"

    used = [columns[place[role]] for role in ("x", "y", "z" if "z" in place else "down") if role in place]
    for column in used:
        if column.unit and column.unit not in UNITS:
            raise InputError(f"the column '{column.title}' is in '{column.unit}'. Use one of: {', '.join(UNITS)}.")
    units = {column.unit for column in used if column.unit}
    if len(units) == 1 and units != {"m"} and not all(column.unit for column in used):
        raise InputError(
            "gives a unit for some coordinates only. Name them all in path.columns, such as [x_mm, y_mm, z_m]."
        )
    factors = [UNITS[column.unit or "m"] * (-1 if column.role == "down" else 1) for column in used]
    points = numbers([columns.index(column) for column in used]) * factors
    unused = ", ".join(column.title for column in columns if column not in used and column.title)
    read = f"{len(rows)} points from {', '.join(column.title for column in used)}"
    return points, f"{read}; not used: {unused}" if unused else read


def _header(table: Cells) -> list[str] | None:
    """The nearest line above the rows that names x, whatever titles and comments stand around it."""
    width = len(table.rows[0].cells)
    for line in reversed(table.above):
        cells = line.cells if len(line.cells) >= width else split_line(" ".join(line.cells), None)
        cells = [cell.rstrip(",;") for cell in cells]
        if len(cells) >= width and {"x", "x^0", "latitude"} & {read_title(cell).role for cell in cells}:
            below = [other for other in table.above if other.number > line.number and len(other.cells) == len(cells)]
            if below and any(unit.strip("[]()").lower() in UNITS for unit in below[0].cells):  # a row of units
                return [f"{cell} [{unit.strip('[]()')}]" for cell, unit in zip(cells, below[0].cells, strict=True)]
            return cells
    if table.above and len(table.above[-1].cells) == width:
        return table.above[-1].cells
    return None


def _places(columns: list[Column]) -> dict[str, int]:
    place: dict[str, int] = {}
    for index, column in enumerate(columns):
        if column.role in place and column.role in ("x", "y", "z"):
            raise InputError(
                f"both '{columns[place[column.role]].title}' and '{column.title}' could be {column.role}. "
                "Name the columns in path.columns."
            )
        if column.role:
            place.setdefault(column.role, index)
    if {"x", "y"} <= set(place) or {"x^0", "y^0"} <= set(place):
        return place
    if "latitude" in place:
        raise InputError("holds latitude and longitude. Convert them to metres, for instance to UTM, first.")
    titles = ", ".join(column.title for column in columns)[:200]
    raise InputError(f"has no x and y among its columns ({titles}). Name them in path.columns, such as [x, y, z].")


def _one_vehicle(rows: list[Line], column: int | None, vehicle: str | None) -> list[Line]:
    if column is None:
        if vehicle is not None:
            raise InputError(
                "has no id column for path.vehicle to choose by. Remove that option, or name one in path.columns."
            )
        return rows
    ids = [row.cells[column] if column < len(row.cells) else "" for row in rows]
    distinct = list(dict.fromkeys(ids))
    if vehicle is None and len(distinct) in (1, len(ids)):  # one vehicle, or numbered points
        return rows
    if vehicle not in distinct:
        what = "several vehicles" if vehicle is None else f"no vehicle '{vehicle}'"
        raise InputError(
            f"holds {what}. Set path.vehicle to the one whose path is to be flown: {', '.join(distinct[:20])}."
        )
    return [row for row, each in zip(rows, ids, strict=True) if each == vehicle]


def _sample_pieces(values: Array, roles: list[str], rows: list[Line]) -> Array:
    """Each row is a duration and the coefficients of each axis, by rising power of the time since its start."""
    if len(rows) * SAMPLES_PER_PIECE >= MAX_POINTS:
        raise InputError(f"has {len(rows):,} pieces, and the limit is {MAX_POINTS // SAMPLES_PER_PIECE - 1:,}.")
    if values[:, 0].min() <= 0:
        raise InputError(f"line {rows[values[:, 0].argmin()].number}: a piece's duration must be positive.")
    time = values[:, :1] * np.linspace(0, 1, SAMPLES_PER_PIECE + 1)
    points = np.zeros((*time.shape, 3 if "z^0" in roles else 2))
    with np.errstate(over="ignore", invalid="ignore"):
        for role, coefficients in zip(roles, values[:, 1:].T, strict=True):
            if (axis := "xyz".index(role[0])) < points.shape[2]:
                points[..., axis] += coefficients[:, None] * time ** int(role[2:])
        gaps = np.linalg.norm(points[1:, 0] - points[:-1, -1], axis=1)
        size = np.ptp(points, axis=(0, 1)).max()
    if len(gaps) and gaps.max() > 0.01 * size:
        raise InputError(
            f"line {rows[gaps.argmax() + 1].number}: this piece starts {gaps.max():.3g} m from the end of the last."
        )
    flat = np.vstack([points[:, :-1].reshape(-1, points.shape[2]), points[-1, -1]])
    # Where a trajectory is at rest its samples bunch, and rounding in its coefficients would set their direction.
    least = size / 200
    kept = thinned(flat, least)
    kept[-1] = flat[0] if np.linalg.norm(flat[-1] - flat[0]) < least else flat[-1]
    return kept

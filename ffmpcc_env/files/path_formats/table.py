"""Reading a path from a text table, in which each row is a point or one piece of a piecewise polynomial."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import InputError
from ..settings import normalise_name
from . import px4
from .cells import HEADER_LINES, Cells, Line, decimal_mark, split_line, split_table, to_number
from .columns import UNITS, axis_names, find_axes, guess_titles, named_columns, names_a_position, read_title
from .points import MAX_POINTS, Array, Frame, ParsedPath, thin_points, to_enu

SAMPLES_PER_PIECE = 25


def read_table(
    text: str, titles: Sequence[str] | None, vehicle: str | None, decimal: str | None, frame: Frame | None
) -> ParsedPath:
    """Read a path from a table such as a CSV file.

    `titles`, `vehicle`, `decimal` and `frame` are the user's options `path.columns`, `path.vehicle`, `path.decimal` and
    `path.frame`.
    """
    table = split_table(text, MAX_POINTS)
    rows, header = table.rows, find_header(table)
    width = len(header) if header else len(rows[0].cells)
    if titles and len(titles) >= len(rows[0].cells) and names_a_position(titles):
        width, header = len(titles), None  # the user's titles replace the header
    for row in rows:
        if len(row.cells) > width or (len(row.cells) < width and not (titles or header)):
            raise InputError(
                f"line {row.number} has {len(row.cells)} columns, where {width} are expected. Mend or remove it."
            )

    def numbers(indices: Sequence[int]) -> Array:
        cells = [(row.number, row.cells[index] if index < len(row.cells) else "") for row in rows for index in indices]
        mark = decimal or decimal_mark(cells, table.separator)
        return np.array([to_number(cell, mark, line) for line, cell in cells]).reshape(len(rows), len(indices))

    if titles:
        columns = named_columns(titles, header, axis_names(frame))
    else:
        guessed = header or guess_titles(width, lambda count: numbers(range(count)), axis_names(frame))
        columns = [read_title(title) for title in guessed]
    place = {column.role: index for index, column in reversed(list(enumerate(columns))) if column.role}
    rows = _one_vehicle(rows, place.get("id"), vehicle)
    if {"x^0", "y^0"} <= set(place):
        roles = sorted((role for role in place if "^" in role), key=place.__getitem__)
        if "duration" not in place:
            raise InputError("holds polynomial coefficients, but no `duration` column to say how long each piece is.")
        if frame == "wgs84":
            raise InputError("holds polynomial pieces, which are in metres. Remove path.frame.")
        points = _sample_pieces(numbers([place[role] for role in ("duration", *roles)]), roles, rows)
        return ParsedPath(to_enu(points, frame), f"{len(rows)} polynomial pieces", frame)

    logged = [normalise_name(title).replace(" ", "_") for title in header or ()]
    axes, notes = find_axes(columns, frame), []
    local, geodetic = axes.frame != "wgs84" and px4.is_local(logged), axes.frame == "wgs84" and px4.is_global(logged)
    if local or geodetic:
        axes = find_axes(columns, frame or "ned") if local else axes
        count, rows = len(rows), px4.valid_rows(rows, logged, axes.indices)
        notes = [f"left out {count - len(rows)} rows in which PX4 has no position"] * (len(rows) < count)
    values = numbers(axes.indices)
    points = (px4.with_units(axes, values) if geodetic else axes).points(values)
    read = f"{len(rows)} points from {axes.describe([column.title for column in columns])}"
    unused = ", ".join(
        column.title for index, column in enumerate(columns) if index not in axes.indices and column.title
    )
    description = [read, *notes, *[f"not used: {unused}"] * bool(unused)]
    return ParsedPath(points, "; ".join(description), axes.frame)


def find_header(table: Cells, is_header: Callable[[Sequence[str]], bool] = names_a_position) -> list[str] | None:
    """Return the column titles, or None if the table has no header.

    The header is the nearest line above the data that `is_header` accepts, or else the last line if it has the right
    number of cells. If a row of units follows the header, each unit is appended to its title.
    """
    width = len(table.rows[0].cells)
    for line in reversed(table.above[-HEADER_LINES:]):
        cells = line.cells if len(line.cells) >= width else split_line(" ".join(line.cells), None)
        labels = [index for index, cell in enumerate(cells[:-width]) if cell.endswith((":", "#"))]  # as in "format:"
        cells = [cell.rstrip(",;") for cell in cells[labels[-1] + 1 if labels else 0 :]]
        if len(cells) >= width and is_header(cells):
            below = [other for other in table.above if other.number > line.number and len(other.cells) == len(cells)]
            if below and any(unit.strip("[]()").lower() in UNITS for unit in below[0].cells):  # a row of units
                units = (f"[{unit.strip('[]()')}]" for unit in below[0].cells)
                return [
                    cell if cell.endswith(unit) else f"{cell} {unit}" for cell, unit in zip(cells, units, strict=True)
                ]
            return cells
    if table.above and len(table.above[-1].cells) == width:
        return table.above[-1].cells
    return None


def _one_vehicle(rows: list[Line], column: int | None, vehicle: str | None) -> list[Line]:
    """Return the rows of the chosen `vehicle`. `column` is the index of the id column, or None if there is none."""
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
    """Sample a piecewise polynomial trajectory, and return its points as (n, 2) or (n, 3).

    Each row of `values` is a piece's duration followed by its coefficients. `roles` names the coefficients: "x^2"
    multiplies the square of the time since the start of the piece. `rows` gives line numbers for error messages.
    """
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
    # Samples cluster where the trajectory is at rest, and there the direction between them is only rounding error. So
    # they are thinned.
    least = size / 200
    kept = thin_points(flat, least)
    kept[-1] = flat[0] if np.linalg.norm(flat[-1] - flat[0]) < least else flat[-1]
    return kept

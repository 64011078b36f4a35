"""The `file` type of path. It is read once and becomes waypoints, so a scenario never depends on a second file."""

import pathlib
from typing import Annotated, Literal

from pydantic import Field

from ..course.paths import Path, Waypoints
from ..errors import InputError
from ..settings import NonNegative, Number
from ..text import read_text
from .gates import read_gates
from .table import read_table

Name = Annotated[str, Field(coerce_numbers_to_str=True)]


class PathFile(Path):
    """`columns` names the columns, `vehicle` chooses one of several, and `decimal` is the decimal mark."""

    type: Literal["file"] = "file"
    file: pathlib.Path
    columns: tuple[Name, ...] | None = None
    vehicle: Name | None = None
    decimal: Literal[".", ","] | None = None
    altitude: Number | None = None
    closed: bool = False
    smoothing: NonNegative = 0.0

    def is_closed(self) -> bool:
        return True  # not known until it is read

    def read(self, folder: pathlib.Path) -> Waypoints:
        """A relative name is looked for in `folder`, which is the scenario's."""
        path = folder / self.file.expanduser()
        try:
            text = read_text(path, any_code_page=True)
            if path.suffix.lower() in (".yaml", ".yml", ".json"):
                points, how = read_gates(text, self.columns)
            else:
                points, how = read_table(text, self.columns, self.vehicle, self.decimal)
            if points.shape[1:] == (2,) and self.altitude is None:
                raise InputError(f"has no heights ({how}). Set path.altitude, in metres.")
            shared = {
                name: getattr(self, name) for name in Waypoints.model_fields if name not in ("type", "points", "source")
            }
            return Waypoints(points=points.tolist(), source=f"{path.name}: {how}"[:1000], **shared)
        except InputError as error:
            raise InputError(f"{path}: {str(error).removeprefix('Waypoints: ')}") from None

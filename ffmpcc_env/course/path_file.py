"""The `file` type of path. It is read once and becomes waypoints, so a scenario never depends on a second file."""

import pathlib
import re
import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from ..files.errors import InputError
from ..files.path_formats.cells import MAX_COLUMNS
from ..files.path_formats.gates import read_gates
from ..files.path_formats.missions import read_plan, read_waypoints
from ..files.path_formats.points import (
    DEGREES_HINT,
    ParsedPath,
    looks_like_degrees,
    looks_z_down,
    may_be_degrees,
    refuse_options,
    require_wgs84,
)
from ..files.path_formats.safe_toml import parse_toml
from ..files.path_formats.table import read_table
from ..files.path_formats.unsupported import unsupported_format_message
from ..files.safe_yaml import parse_yaml
from ..files.settings import NonNegative, Number
from ..files.storage import read_text
from .paths import FrameOption, JoinOption, Path, Waypoints

Name = Annotated[str, Field(coerce_numbers_to_str=True)]


class PathFile(Path):
    """Waypoints from a table, a flight log, a list of gates, a mission or a GPX track.

    Attributes:
        file: its name. A relative one is looked for beside the scenario's file.
        columns: names or picks the columns. By default they are found from the header.
        vehicle: chooses one of several vehicles in a table, or of several tracks in GPX.
        decimal: the decimal mark, "." or ",". By default it is found from the numbers.
        altitude: the height of the start (m). By default the points keep their own heights.
        closed: join the last point to the first. Default: False.
        smoothing: the standard deviation of the points' measurement noise (m). Default: 0.
        curve: `spline`, `tight` (no overshoot) or `straight` (legs with rounded corners). By default `spline`, but
            `straight` for latitude and longitude.
        frame: `enu`, `ned` or `wgs84`. It is needed only where the file does not show its own.
    """

    type: Literal["file"] = "file"
    file: pathlib.Path
    columns: Annotated[tuple[Name, ...], Field(max_length=MAX_COLUMNS)] | None = None
    vehicle: Name | None = None
    decimal: Literal[".", ","] | None = None
    altitude: Number | None = None
    closed: bool = False
    smoothing: NonNegative = 0.0
    curve: JoinOption = None
    frame: FrameOption = None

    def is_closed(self) -> bool:
        return True  # not known until it is read

    def read(self, folder: pathlib.Path) -> Waypoints:
        """A relative name is looked for in `folder`, which is the scenario's."""
        path = folder / self.file.expanduser()
        try:
            text = read_text(path, any_code_page=True, if_too_large="Keep every n-th point, or fewer columns.")
            reading = self._parse(text, path.suffix.lower())
        except InputError as error:
            raise InputError(f"{path}: {unsupported_format_message(path) or error}") from None
        try:
            return self._waypoints(reading, path.name)
        except InputError as error:
            raise InputError(f"{path}: {str(error).removeprefix('Waypoints: ')}") from None

    def _parse(self, text: str, suffix: str) -> ParsedPath:
        """By what the text starts with, or else by the file's suffix."""
        start = text.lstrip()[:100]
        if start.startswith("QGC WPL"):
            self._takes_no_option("a mission", vehicle=self.vehicle)
            return read_waypoints(text)
        if suffix == ".gpx" or re.match(r"<(\?xml|gpx|kml|html|!DOCTYPE)", start):
            from ..files.path_formats.gpx import read_gpx  # only this needs an XML parser

            self._takes_no_option("GPX")
            return read_gpx(text, self.vehicle)
        if suffix not in (".yaml", ".yml", ".json", ".plan", ".toml") and not re.match(r'\{\s*"', start):
            return read_table(text, self.columns, self.vehicle, self.decimal, self.frame)
        data = _parse_document(text, suffix)
        if isinstance(data, Mapping) and (suffix == ".plan" or data.get("fileType") == "Plan"):
            self._takes_no_option("a mission", vehicle=self.vehicle)
            return read_plan(data)
        for name in ("vehicle", "decimal"):
            if getattr(self, name) is not None:  # only a warning, as scenarios of version 1 may have it
                warnings.warn(f"path.{name} has no meaning for a list of points, and is ignored.", stacklevel=2)
        return read_gates(data, self.columns, self.frame)

    def _takes_no_option(self, kind: str, **others: object) -> None:
        refuse_options(kind, columns=self.columns, decimal=self.decimal, **others)
        require_wgs84(kind, self.frame)

    def _waypoints(self, reading: ParsedPath, name: str) -> Waypoints:
        points, how, frame = reading
        if frame is None and looks_like_degrees(points, self.scale):
            raise InputError(f"has an x and y that look like degrees. {DEGREES_HINT}")
        if points.shape[1] == 2 and self.altitude is None:
            raise InputError(f"has no heights ({how}). Set path.altitude, in metres.")
        return Waypoints(
            **{key: getattr(self, key) for key in ("scale", "altitude", "laps", "heading", "closed", "smoothing")},
            points=points.tolist(),
            source=f"{name}: {how}"[:1000],
            curve=self.curve or ("straight" if frame == "wgs84" else None),
            # The points are east, north and up by now. That needs saying only where they look like something else.
            frame="enu" if frame and (may_be_degrees(points) or looks_z_down(points)) else None,
        )


def _parse_document(text: str, suffix: str) -> Any:
    if suffix == ".toml":
        return parse_toml(text)
    try:
        return parse_yaml(text)  # JSON is YAML, and so has its limits
    except InputError as error:
        raise InputError(str(error).replace("YAML", "YAML" if suffix in (".yaml", ".yml") else "JSON")) from None

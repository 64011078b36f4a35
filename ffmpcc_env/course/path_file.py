"""The path type `file`. The file is read once and becomes `Waypoints`, so a loaded scenario does not depend on it."""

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
from ..files.path_formats.ulog import is_ulog, read_ulog_path
from ..files.path_formats.unsupported import unsupported_format_message
from ..files.safe_yaml import parse_yaml
from ..files.settings import NonNegative, Number
from ..files.storage import read_text
from .paths import FrameOption, JoinOption, Path, Waypoints

Name = Annotated[str, Field(coerce_numbers_to_str=True)]


class PathFile(Path):
    """Waypoints read from a file: a table, a flight log, a list of gates, a mission or a GPX track.

    Attributes:
        file: the path of the file. A relative path starts from the folder of the scenario file.
        columns: names for the table's columns, or the names of the columns to use. By default they are found from the
            header.
        vehicle: which vehicle to use if a table has several, or which track if a GPX file has several.
        decimal: the decimal mark, "." or ",". By default it is detected from the numbers.
        altitude: the height of the starting point (m). By default the points keep their own heights.
        closed: whether to join the last point to the first. Default: False.
        smoothing: the standard deviation of the points' measurement noise (m), which is then smoothed out. Default: 0.
        curve: how the points are joined: `spline` (a cubic spline), `tight` (a cubic without overshoot) or `straight`
            (straight legs with rounded corners). By default it is `spline`, or `straight` for latitude and longitude.
        frame: the points' coordinate frame: `enu`, `ned` or `wgs84`. It is needed only if the file does not show its
            frame.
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
        return True  # unknown until the file is read; the resulting `Waypoints` are checked instead

    def read(self, folder: pathlib.Path) -> Waypoints:
        """Read the file, and return its points. A relative name starts from `folder`, the scenario file's folder."""
        path = folder / self.file.expanduser()
        try:
            if is_ulog(path):
                refuse_options("a PX4 log", columns=self.columns, decimal=self.decimal, vehicle=self.vehicle)
                reading = read_ulog_path(path, self.frame)
            else:
                text = read_text(path, any_code_page=True, if_too_large="Keep every n-th point, or fewer columns.")
                reading = self._parse(text, path.suffix.lower())
        except InputError as error:
            raise InputError(f"{path}: {unsupported_format_message(path) or error}") from None
        try:
            return self._waypoints(reading, path.name)
        except InputError as error:
            raise InputError(f"{path}: {str(error).removeprefix('Waypoints: ')}") from None

    def _parse(self, text: str, suffix: str) -> ParsedPath:
        """Detect the format from the start of the text or else from the file's suffix, and parse the text."""
        start = text.lstrip()[:100]
        if start.startswith("QGC WPL"):
            self._reject_table_options("a mission", vehicle=self.vehicle)
            return read_waypoints(text)
        if suffix == ".gpx" or re.match(r"<(\?xml|gpx|kml|html|!DOCTYPE)", start):
            from ..files.path_formats.gpx import read_gpx  # imported here, as no other format needs an XML parser

            self._reject_table_options("GPX")
            return read_gpx(text, self.vehicle)
        if suffix not in (".yaml", ".yml", ".json", ".plan", ".toml") and not re.match(r'\{\s*"', start):
            return read_table(text, self.columns, self.vehicle, self.decimal, self.frame)
        data = _parse_document(text, suffix)
        if isinstance(data, Mapping) and (suffix == ".plan" or data.get("fileType") == "Plan"):
            self._reject_table_options("a mission", vehicle=self.vehicle)
            return read_plan(data)
        for name in ("vehicle", "decimal"):
            if getattr(self, name) is not None:  # only a warning, because version 1 of the scenario format allows it
                warnings.warn(f"path.{name} has no meaning for a list of points, and is ignored.", stacklevel=2)
        return read_gates(data, self.columns, self.frame)

    def _reject_table_options(self, kind: str, **others: object) -> None:
        """Raise if an option is set that has no meaning for this `kind` of file.

        `kind` names the format in the message, such as "GPX". `others` are more options to reject, by name.
        """
        refuse_options(kind, columns=self.columns, decimal=self.decimal, **others)
        require_wgs84(kind, self.frame)

    def _waypoints(self, reading: ParsedPath, name: str) -> Waypoints:
        """Combine the points that were read with this path's settings. `name` is the file's name."""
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
            # The points are already in the ENU frame. State that only if they could be mistaken for degrees or NED.
            frame="enu" if frame and (may_be_degrees(points) or looks_z_down(points)) else None,
        )


def _parse_document(text: str, suffix: str) -> Any:
    """Parse TOML, YAML or JSON into plain data."""
    if suffix == ".toml":
        return parse_toml(text)
    try:
        return parse_yaml(text)  # JSON is a subset of YAML, so the same parser and size limits apply
    except InputError as error:
        raise InputError(str(error).replace("YAML", "YAML" if suffix in (".yaml", ".yml") else "JSON")) from None

"""Reading a path from a GPX file. Tracks are preferred to routes, and routes to loose waypoints."""

import math
from dataclasses import dataclass, field
from xml.sax import ContentHandler, SAXParseException
from xml.sax.xmlreader import AttributesImpl

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.expatreader import DefusedExpatParser

from ..errors import InputError
from ..safe_yaml import MAX_DEPTH, MAX_VALUES
from .points import FRAME_NOTES, MAX_POINTS, ParsedPath, geodetic_to_enu

KINDS = {"trk": "track", "rte": "route", "wpt": "list of waypoints"}
POINTS = (["gpx", "trk", "trkseg", "trkpt"], ["gpx", "rte", "rtept"], ["gpx", "wpt"])


@dataclass
class _Polyline:
    """One GPX track, route or list of waypoints. Each point is latitude, longitude and, if it is given, elevation."""

    kind: str  # a key of KINDS
    name: str = ""
    points: list[list[float]] = field(default_factory=list)
    line_numbers: list[int] = field(default_factory=list)
    times: dict[int, str] = field(default_factory=dict)  # the text of each <time>, by the point's index


class _Collector(ContentHandler):
    """A SAX handler that collects points during parsing, so that parsing stops as soon as a limit is exceeded."""

    def __init__(self, parser: DefusedExpatParser) -> None:
        super().__init__()
        self.lines = [_Polyline("wpt")]
        self._parser = parser
        self._open: list[str] = []
        self._text: list[str] = []
        self._elements = self._points = 0

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        self._open.append(name.rpartition(":")[2])
        self._text, self._elements = [], self._elements + 1
        if self._open[0] != "gpx":
            raise InputError(
                f"is XML (<{name[:40]}>) and not GPX, the only XML that is read. Convert it to GPX or CSV."
            )
        if len(self._open) > MAX_DEPTH:
            raise InputError(f"is nested deeper than the limit of {MAX_DEPTH} levels.")
        if self._elements > MAX_VALUES:
            raise InputError(f"has more elements than the limit of {MAX_VALUES:,}. Keep every n-th point.")
        if self._open in (["gpx", "trk"], ["gpx", "rte"]):
            self.lines.append(_Polyline(self._open[1]))
        elif self._open in POINTS:
            self._points += 1
            if self._points > MAX_POINTS:
                raise InputError(f"has more points than the limit of {MAX_POINTS:,}. Keep every n-th point.")
            self._line().points.append([self._number(attrs.get(key, ""), key) for key in ("lat", "lon")])
            self._line().line_numbers.append(self._parser.getLineNumber() or 0)

    def characters(self, content: str) -> None:
        if self._open[-1] in ("ele", "name", "time"):
            self._text.append(content)

    def endElement(self, name: str) -> None:
        tag, text = self._open.pop(), "".join(self._text).strip()
        self._text = []
        if tag == "ele" and text and self._open in POINTS:
            self._line().points[-1][2:] = [self._number(text, "ele")]
        elif tag == "time" and self._open in POINTS:
            self._line().times[len(self._line().points) - 1] = text
        elif tag == "name" and self._open in (["gpx", "trk"], ["gpx", "rte"]):
            self._line().name = text[:60]

    def _line(self) -> _Polyline:
        """Return the polyline that the element being parsed belongs to."""
        return self.lines[0 if self._open[1] == "wpt" else -1]

    def _number(self, text: str, name: str) -> float:
        try:
            if math.isfinite(value := float(text)):
                return value
        except ValueError:
            pass
        raise InputError(
            f"line {self._parser.getLineNumber()}: {name} is {text[:40]!r}, not a number. Mend that point."
        )


def gpx_lines(text: str) -> tuple[list[_Polyline], list[str]]:
    """Parse GPX text. Return its polylines of the most preferred kind, and the names of the other kinds present."""
    parser = DefusedExpatParser(forbid_dtd=True)
    collector = _Collector(parser)
    parser.setContentHandler(collector)
    try:
        parser.feed(text.lstrip())
        parser.close()
    except SAXParseException as error:
        raise InputError(f"line {error.getLineNumber()} is not valid XML: {error.getMessage()}.") from None
    except DefusedXmlException:
        raise InputError("has a <!DOCTYPE>, which is not read. GPX needs none: remove it.") from None
    kinds = [kind for kind in KINDS if any(line.kind == kind and line.points for line in collector.lines)]
    if not kinds:
        raise InputError("is GPX with no track, route or waypoint. Export it again with one.")
    return [line for line in collector.lines if line.kind == kinds[0] and line.points], kinds[1:]


def read_gpx(text: str, vehicle: str | None) -> ParsedPath:
    """Read a path from GPX text. `vehicle` selects one of several tracks, by its name or its number (from 1)."""
    lines, others = gpx_lines(text)
    line = _choose(lines, vehicle)
    if len({len(point) for point in line.points}) > 1:
        number = next(number for number, point in zip(line.line_numbers, line.points, strict=True) if len(point) == 2)
        raise InputError(f"line {number}: this point has no <ele>, and others have. Give it one, or remove it.")
    points = np.array(line.points)
    description = f"a {KINDS[line.kind]} of {len(points)} points{FRAME_NOTES['wgs84']}"
    unused = ", ".join(f"<{kind}>" for kind in others)
    return ParsedPath(
        geodetic_to_enu(points, points[0]), description + (f"; not used: {unused}" if unused else ""), "wgs84"
    )


def _choose(lines: list[_Polyline], vehicle: str | None) -> _Polyline:
    """Return the polyline whose name or number is `vehicle`, or the only one if `vehicle` is None."""
    if vehicle is None and len(lines) == 1:
        return lines[0]
    named = [line for line in lines if line.name == vehicle]
    chosen = named or [line for number, line in enumerate(lines, 1) if str(number) == vehicle]
    if len(chosen) == 1:
        return chosen[0]
    kind = KINDS[lines[0].kind]
    what = f"several {kind}s" if vehicle is None or chosen else f"no {kind} '{vehicle}'"
    choices = ", ".join(f"{number} ({line.name or 'no name'})" for number, line in enumerate(lines[:20], 1))
    raise InputError(f"holds {what}. Set path.vehicle to the number or name of the one to be flown: {choices}.")

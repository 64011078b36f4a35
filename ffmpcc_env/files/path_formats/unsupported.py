"""Recognising file formats that cannot be read, so that the error can name the format and say how to convert it."""

import re
from pathlib import Path
from typing import NamedTuple

TO_CSV = "Export the positions as CSV"
TO_GPX = "Convert it to GPX, for instance with GPSBabel"


class Format(NamedTuple):
    """An unsupported format: how to recognise it, and the advice to give."""

    name: str
    suffixes: str
    start: bytes | None  # a pattern that the file's first bytes match
    advice: str


FORMATS = (
    Format("an ArduPilot log", ".bin", rb"\xa3\x95\x80|FMT, ?128,", "Convert it to GPX with pymavlink's mavtogpx.py"),
    Format("a MAVLink telemetry log", ".tlog", None, "Convert it to GPX with pymavlink's mavtogpx.py"),
    Format("a ROS bag", ".bag .db3 .mcap", rb"#ROSBAG|\x89MCAP", "Export the pose's topic as CSV or in TUM's format"),
    Format("an Excel workbook", ".xlsx .xlsm .xls", rb"\xd0\xcf\x11\xe0", "Save the sheet as CSV"),
    Format("a spreadsheet", ".ods .numbers", None, "Save the sheet as CSV"),
    Format("a MATLAB file", ".mat", rb"MATLAB \d\.\d MAT", "Write the points as CSV with `writematrix`"),
    Format("a NumPy file", ".npy .npz", rb"\x93NUMPY", "Write the points with `numpy.savetxt`"),
    Format("a Python pickle", ".pkl .pickle", rb"\x80[\x02-\x05]", TO_CSV),
    Format("an HDF5 file", ".h5 .hdf5", rb"\x89HDF", TO_CSV),
    Format("a Parquet file", ".parquet", rb"PAR1", TO_CSV),
    Format("KML", ".kml .kmz", rb"(?s).*<kml\b", TO_GPX),
    Format("GeoJSON", ".geojson", rb'(?s).*"type" *: *"(Feature(Collection)?|(Multi)?LineString)"', TO_GPX),
    Format("an NMEA log", ".nmea", rb"\$G[A-Z]{4},", TO_GPX),
    Format("an IGC flight log", ".igc", None, TO_GPX),
    Format("a Garmin activity", ".fit .tcx", None, TO_GPX),
    Format("a shapefile", ".shp", None, TO_GPX),
    Format("an old QGroundControl mission", ".mission", None, "Open it in QGroundControl and save it as a .plan"),
    Format("a compressed archive", ".zip .gz .bz2 .xz .7z .tar", rb"PK\x03\x04|\x1f\x8b", "Unpack it"),
)


def unsupported_format_message(path: Path) -> str | None:
    """Return an error message if the file's suffix or first bytes show an unsupported format, or else None.

    Call this only after reading has failed, because a file with a misleading suffix may still be readable.
    """
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            head = file.read(512)
    except OSError:
        return None
    named = [each for each in FORMATS if path.suffix.lower() in each.suffixes.split()]
    for each in named or [each for each in FORMATS if each.start and re.match(each.start, head)]:
        return f"is {each.name}, a format that is not read. {each.advice}, and name the result in path.file."
    return None

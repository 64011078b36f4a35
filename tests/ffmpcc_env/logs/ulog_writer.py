"""Write small PX4 logs for the tests, by the specification of the ULog format."""

import struct

import numpy as np

TYPES = {"uint64": "uint64_t", "float32": "float", "float64": "double", "bool": "bool"}


def write_ulog(path, topics):
    """Write a file from a dictionary of topics, each a dictionary of arrays that begins with `timestamp`."""

    def message(kind, payload):
        return struct.pack("<Hc", len(payload), kind) + payload

    definitions, data = [], []
    for number, (name, fields) in enumerate(topics.items()):
        rows = np.zeros(len(fields["timestamp"]), [(key, each.dtype, each.shape[1:]) for key, each in fields.items()])
        declared = ""
        for key, values in fields.items():
            rows[key] = values
            declared += TYPES[values.dtype.name] + "".join(f"[{size}]" for size in values.shape[1:]) + f" {key};"
        definitions.append(message(b"F", f"{name}:{declared}".encode()))
        data.append(message(b"A", struct.pack("<BH", 0, number) + name.encode()))
        data += [message(b"D", struct.pack("<H", number) + row.tobytes()) for row in rows]
    path.write_bytes(b"".join([b"ULog\x01\x125\x01", bytes(8), *definitions, *data]))
    return path


def write_flight(path, times, points, reference=None, *, attitudes=None, valid=True, utc=None):
    """Write north, east and down `points` at `times` (s), in a frame whose origin is at `reference`.

    `reference` is a latitude, a longitude and an altitude, or one for each point. `utc` is UTC (s) at the time 0.
    """
    stamps, count = np.round(1e6 * np.asarray(times)).astype(np.uint64), len(times)
    origins = np.broadcast_to(np.full(3, np.nan) if reference is None else np.array(reference, float), (count, 3))
    local = {"timestamp": stamps, **dict(zip("xyz", np.float32(points).T, strict=True))}
    local |= {"ref_lat": origins[:, 0], "ref_lon": origins[:, 1], "ref_alt": np.float32(origins[:, 2])}
    local |= {"xy_valid": np.broadcast_to(valid, count), "z_valid": np.ones(count, bool)}
    topics = {"vehicle_local_position": local | {"xy_global": np.full(count, reference is not None)}}
    if attitudes is not None:
        topics["vehicle_attitude"] = {"timestamp": stamps, "q": np.float32(attitudes)}
    if utc is not None:
        topics["vehicle_gps_position"] = {"timestamp": stamps, "time_utc_usec": stamps + np.uint64(1e6 * utc)}
    return write_ulog(path, topics)

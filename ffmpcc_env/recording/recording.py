"""The `Recording` of one flight, and its `.npz` file format."""

import csv
import warnings
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..compiler import Array
from ..core.records import Records
from ..core.schema import CONTROL_PERIOD, PLAN_POINTS, STATE_NAMES, STATE_SIZE, Metrics, agent_name
from ..files.errors import InputError
from ..files.storage import PathLike, atomic_write, load_archive, package_versions, save_archive
from ..obstacles.solids import OBSTACLE, Kind, Obstacle, no_obstacles
from ..scenario.loading import scenario_to_dict
from ..scenario.scenario import Scenario

if TYPE_CHECKING:
    from ..drawing.figures import Picture

# A file is written in the earliest format version that can hold it. Version 2 adds the control period, the simulator
# and obstacles. Version 3 allows a scenario of version 3. The controls, the forces and the estimate need no version of
# their own, because a release that does not know these arrays ignores them.
FORMAT_VERSION = 3
RECORDING_FILE = "recording.npz"

_HEADER_FIELDS = ("control", "seed", "episode", "metrics", "policy", "versions")  # in the header of every version


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """One flight, sampled at every control step from the start on.

    Each time series is an array whose first two axes are (samples, drones).

    Attributes:
        scenario: the scenario that was flown.
        control: the control mode: "rotors", "rates", "velocity" or "acceleration". It is "log" for a flight from
            `score_log`, in which everything that was not logged is NaN.
        seed: the random seed.
        metrics: the flight's metrics, as `env.metrics()` gives them.
        versions: the versions of the packages that made the recording.
        control_period: the time between two samples (s).
        simulator: the name of the simulator that replaced the built-in physics, "a log" for a scored log, or None.
        state: the true position (m), quaternion (wxyz), world velocity (m/s) and body rates (rad/s).
        thrusts: the true thrust of each rotor (N).
        progress: the arc length reached along the lane (m).
        path_error: the distance from the lane (m).
        formation_error: the SFTE with this drone as the anchor (m).
        thrust_limit: the limit on the collective thrust (N).
        message_age: the age of the oldest message that the drone holds (s), or NaN if it holds none.
        plan: the last plan that the drone broadcast (m), or NaN before its first.
        policy: the name of the policy that flew, if it is known.
        channels: the values that the policy reported at each step, by name, each in its own unit.
        episode: the number of unseeded resets since `seed` was given.
        obstacles: all the flight's obstacles, including its forest, as a structured array in the order of their ids.
            Its fields are the keys of an observation's `obstacles` (m, rad).
        controls: the four numbers that each drone was commanded from this sample to the next, in the units of
            `control`, after clipping and before any delay. The last sample's are NaN. It is None for a scored log, and
            for a file from a release that did not store controls.
        forces: the forces that the function given as `forces=` applied from this sample to the next (N, world frame).
            The last sample's are NaN. It is None if there was no such function. If `controls` is None too, the file
            does not say whether there was one.
        estimate: each drone's estimate of its own `state`, in the same units, if the simulator has `estimates()`, and
            otherwise None. The policy observed it, after the conditions' delay and noise. The metrics are those of
            `state`.
    """

    scenario: Scenario
    control: str
    seed: int
    episode: int
    metrics: Metrics
    # A field with a "shape", that of one drone's sample, is a time series: it is saved, and checked when it is loaded.
    state: Array = field(metadata={"shape": (STATE_SIZE,)})
    thrusts: Array = field(metadata={"shape": (4,)})
    progress: Array = field(metadata={"shape": ()})
    path_error: Array = field(metadata={"shape": ()})
    formation_error: Array = field(metadata={"shape": ()})
    thrust_limit: Array = field(metadata={"shape": ()})
    message_age: Array = field(metadata={"shape": ()})
    plan: Array = field(metadata={"shape": (PLAN_POINTS, 3)})
    policy: str = ""
    channels: dict[str, Array] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=package_versions)
    control_period: float = CONTROL_PERIOD
    simulator: str | None = None
    obstacles: Records[Obstacle] = field(default_factory=no_obstacles)
    # A series with the default None is optional. A new series must be, so that older files still load.
    controls: Array | None = field(default=None, metadata={"shape": (4,)})
    forces: Array | None = field(default=None, metadata={"shape": (3,)})
    estimate: Array | None = field(default=None, metadata={"shape": (STATE_SIZE,)})

    @property
    def time(self) -> Array:
        """The time of each sample since take-off (s)."""
        return np.arange(len(self.state), dtype=np.float64) * self.control_period

    def __repr__(self) -> str:
        suffix = "" if self.forces is None else ", with external forces"
        return f"<Recording of {self.scenario.name!r}{suffix}: {self.metrics['outcome']} at {self.time[-1]:.2f} s>"

    def _optional(self, name: str) -> Array | None:
        """Return an optional series, or None with a warning if its length differs from the state's.

        That happens when a program shortens a recording without knowing of the optional series.
        """
        values: Array | None = getattr(self, name)
        if values is None or values.shape[:2] == self.state.shape[:2]:
            return values
        warnings.warn(
            f"the recording's {name} are left out: they have (samples, drones) = {values.shape[:2]}, and its state "
            f"has {self.state.shape[:2]}. Cut them as the other series were cut.",
            stacklevel=3,
        )
        return None

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an `.npz` file that `Recording.load` reads.

        Args:
            path: the file.
            overwrite: whether to replace an existing file; False by default.
        """
        header, arrays = {name: getattr(self, name) for name in _HEADER_FIELDS}, {}
        for name, series in _series_fields().items():
            if (values := self._optional(name) if series.default is None else getattr(self, name)) is not None:
                arrays[name] = values
        arrays |= {f"channel.{name}": values for name, values in self.channels.items()}
        header["scenario"] = scenario_to_dict(self.scenario)
        if self.scenario.obstacles:
            arrays |= {f"obstacle.{name}": self.obstacles[name] for name in OBSTACLE.names or ()}
        needs_version_2 = self.control_period != CONTROL_PERIOD or self.simulator is not None or self.scenario.obstacles
        version = 3 if self.scenario.version == 3 else 2 if needs_version_2 else 1
        header["control_period"] = self.control_period
        if self.simulator is not None:
            header["simulator"] = self.simulator
        save_archive(path, "recording", version, header, arrays, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Recording":
        """Read a recording from its file, or from the folder that `ffmpcc run --out` wrote.

        Args:
            path: the file or the folder.
        """
        file = Path(path) / RECORDING_FILE if Path(path).is_dir() else Path(path)
        if Path(path).is_dir() and not file.exists():
            raise InputError(f"{path}: holds no {RECORDING_FILE}. Give a folder that `ffmpcc run --out` wrote.")
        header, arrays = load_archive(file, "recording", FORMAT_VERSION)
        try:
            scenario = Scenario(**header["scenario"])
            leading = (len(arrays["state"]), scenario.formation.team_size)
            channels = {name.removeprefix("channel."): arrays[name] for name in arrays if name.startswith("channel.")}
            shapes = {
                name: series.metadata["shape"]
                for name, series in _series_fields().items()
                if name in arrays or series.default is not None
            }
            for name in (*shapes, *(f"channel.{name}" for name in channels)):
                if arrays[name].shape != (*leading, *shapes.get(name, ())) or arrays[name].dtype.kind != "f":
                    raise InputError(f"'{name}' has the wrong shape or type")
            values: dict[str, Any] = {name: arrays[name] for name in shapes}
            values |= {name: header[name] for name in _HEADER_FIELDS}
            values["control_period"] = period = header["control_period"] if header["version"] > 1 else CONTROL_PERIOD
            if not 0 < period <= 1:
                raise InputError(f"its control period is {period!r}")
            values["simulator"] = simulator = header.get("simulator")
            if not isinstance(simulator, str | None):
                raise InputError("its simulator has no name")
            if scenario.obstacles:
                values["obstacles"] = _read_obstacles(arrays)
        except (KeyError, TypeError, InputError) as error:
            raise InputError(f"{file}: the recording is damaged ({error}).") from None
        return cls(scenario=scenario, channels=channels, **values)

    def plot(self) -> "Picture":
        """Return a Matplotlib figure of the flight. Jupyter shows this figure when it displays a recording."""
        from ..drawing.figures import plot_flight

        return plot_flight(self)

    def _repr_png_(self) -> bytes:
        return self.plot()._repr_png_()

    def to_video(self, path: PathLike, *, size: tuple[int, int] = (640, 400), overwrite: bool = False) -> None:
        """Write a `.gif`, or with the `video` extra an `.mp4`, that plays in real time.

        Args:
            path: the file.
            size: width and height (pixels); (640, 400) by default.
            overwrite: whether to replace an existing file; False by default.
        """
        from ..drawing.video import save_video

        save_video(self, Path(path), size, overwrite)

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the true state, with a row for each step and drone.

        Any `estimate` follows, in columns such as estimate_x. Any `forces` are the last columns: fx, fy, fz.

        Args:
            path: the file.
            overwrite: whether to replace an existing file; False by default.
        """
        values = np.concatenate([self.state, self.thrusts, self.progress[..., None]], axis=-1)
        names = [*STATE_NAMES, "f1", "f2", "f3", "f4", "progress"]
        if (estimate := self._optional("estimate")) is not None:
            values, names = np.concatenate([values, estimate], -1), [*names, *(f"estimate_{n}" for n in STATE_NAMES)]
        if (forces := self._optional("forces")) is not None:
            values, names = np.concatenate([values, forces], axis=-1), [*names, "fx", "fy", "fz"]
        digits = 2 if round(self.control_period, 2) == self.control_period else 6
        with atomic_write(path, overwrite=overwrite) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["time", "agent", *names])
            for time, team in zip(self.time, values, strict=True):
                writer.writerows(
                    [f"{time:.{digits}f}", agent_name(drone), *row] for drone, row in enumerate(team.tolist())
                )


def _series_fields() -> dict[str, Field[Any]]:
    """Return the fields of `Recording` that are time series, by name."""
    return {each.name: each for each in fields(Recording) if "shape" in each.metadata}


def _read_obstacles(arrays: dict[str, Any]) -> Records[Obstacle]:
    """Return the obstacles from the arrays of a file, in which each field of the record is an array of its own."""
    obstacles = np.zeros(len(arrays["obstacle.kind"]), OBSTACLE)
    for name in OBSTACLE.names or ():
        stored, wanted = arrays[f"obstacle.{name}"], obstacles[name]
        if stored.shape != wanted.shape or stored.dtype.kind != wanted.dtype.kind or not np.isfinite(stored).all():
            raise InputError(f"'obstacle.{name}' has the wrong shape or type, or is not finite")
        obstacles[name] = stored
    if not np.isin(obstacles["kind"], list(Kind)[1:]).all():
        raise InputError("an obstacle is of no known kind")
    return obstacles

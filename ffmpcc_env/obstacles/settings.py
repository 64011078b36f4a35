"""Obstacles as a scenario gives them. Positions are in the world frame, whatever the path's `scale` or `frame`."""

from collections.abc import Mapping, Sized
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, SerializeAsAny, ValidationInfo, model_validator

from ..files.errors import InputError
from ..files.settings import NonNegative, Number, Positive, Settings, choose_variant, normalise_keys
from .solids import MAX_OBSTACLES


class ObstacleSettings(Settings):
    """The options that every obstacle has.

    Attributes:
        type: the kind of obstacle.
        mapped: whether the briefing has it. By default a drone knows of it only within its sensing range.
    """

    type: str
    mapped: bool = False


class Cylinder(ObstacleSettings):
    """An upright cylinder that stands on the ground.

    Attributes:
        position: of its axis, as x, y (m).
        radius: of its cross-section (m).
        height: above the ground (m). By default it is too tall to fly over within the corridor.
    """

    type: Literal["cylinder"] = "cylinder"
    position: tuple[Number, Number]
    radius: Positive
    height: Positive | None = None


class Sphere(ObstacleSettings):
    """A ball, which may hang in the air.

    Attributes:
        position: of its centre, as x, y, z (m).
        radius: from its centre to its surface (m).
    """

    type: Literal["sphere"] = "sphere"
    position: tuple[Number, Number, Number]
    radius: Positive


class Box(ObstacleSettings):
    """An upright box, which may hang in the air.

    Attributes:
        position: of its centre, as x, y, z (m).
        size: its whole length, width and height (m).
        yaw: from the x axis to its length, about the vertical (rad). Default: 0.
    """

    type: Literal["box"] = "box"
    position: tuple[Number, Number, Number]
    size: tuple[Positive, Positive, Positive]
    yaw: Number = 0.0


class Window(ObstacleSettings):
    """A wall across the centre path, with an opening. It reaches beyond the corridor, so there is no way round it.

    Attributes:
        position: of the opening's centre, as x, y, z (m).
        size: the opening's width and height (m).
    """

    type: Literal["window"] = "window"
    position: tuple[Number, Number, Number]
    size: tuple[Positive, Positive]


class Forest(ObstacleSettings):
    """Trunks wherever a drone may fly, too tall to fly over. Each flight draws its own from its seed.

    Attributes:
        density: trunks for each square metre of ground. At 0 there are none, but the observations have room for them.
        radius: the least and the most (m), between which the trunks' are spread evenly. One number is every trunk's.
            Default: (0.2, 0.4).
    """

    type: Literal["forest"] = "forest"
    density: NonNegative
    radius: tuple[Positive, Positive] = (0.2, 0.4)

    @model_validator(mode="before")
    @classmethod
    def _one_radius_is_a_range(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and isinstance(
            radius := normalise_keys(values).get("radius"), int | float | str
        ):
            return {**normalise_keys(values), "radius": (radius, radius)}
        return values

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.radius[0] > self.radius[1]:
            raise InputError(f"radius is {list(self.radius)}. Give the least radius first.")
        if self.mapped:
            raise InputError(
                "a forest cannot be mapped: it is drawn from the flight's seed, of which the briefing holds nothing. "
                "Raise sensing_range, or list mapped cylinders."
            )
        return self


OBSTACLES: dict[str, type[ObstacleSettings]] = {
    "cylinder": Cylinder,
    "sphere": Sphere,
    "box": Box,
    "window": Window,
    "forest": Forest,
}


def _choose(values: Any, info: ValidationInfo) -> ObstacleSettings:
    return choose_variant(values, OBSTACLES, info)


def _few_enough(entries: Any) -> Any:
    """Comes first, as it takes seconds to read so many."""
    if isinstance(entries, Sized) and len(entries) > MAX_OBSTACLES:
        raise InputError(f"has {len(entries):,} entries, and the limit is {MAX_OBSTACLES:,}. Keep those near the path.")
    return () if entries is None else entries


Obstacles = Annotated[
    tuple[Annotated[SerializeAsAny[ObstacleSettings], BeforeValidator(_choose)], ...], BeforeValidator(_few_enough)
]

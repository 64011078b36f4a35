"""The obstacle types of a scenario file.

Positions are in the world frame. The path's `scale` and `frame` do not apply to them.
"""

from collections.abc import Mapping, Sized
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, SerializeAsAny, ValidationInfo, model_validator

from ..files.errors import InputError
from ..files.settings import NonNegative, Number, Positive, Settings, choose_variant, normalise_keys
from .solids import MAX_OBSTACLES


class ObstacleSettings(Settings):
    """The settings that every type of obstacle has.

    Attributes:
        type: the name of the obstacle's type, such as `cylinder` or `window`.
        mapped: whether the obstacle is known before take-off, through the briefing. By default it is not, and a drone
            observes it only within the sensing range.
    """

    type: str
    mapped: bool = False


class Cylinder(ObstacleSettings):
    """A vertical cylinder that stands on the ground.

    Attributes:
        position: the x and y of the axis (m).
        radius: the radius of the cross-section (m).
        height: the height of the top above the ground (m). By default the cylinder is too tall to fly over within the
            corridor.
    """

    type: Literal["cylinder"] = "cylinder"
    position: tuple[Number, Number]
    radius: Positive
    height: Positive | None = None


class Sphere(ObstacleSettings):
    """A sphere, which may float in the air.

    Attributes:
        position: the x, y and z of the centre (m).
        radius: the distance from the centre to the surface (m).
    """

    type: Literal["sphere"] = "sphere"
    position: tuple[Number, Number, Number]
    radius: Positive


class Box(ObstacleSettings):
    """An upright box, which may float in the air.

    Attributes:
        position: the x, y and z of the centre (m).
        size: the full length, width and height (m).
        yaw: the angle about the vertical from the world's x axis to the box's length (rad). Default: 0.
    """

    type: Literal["box"] = "box"
    position: tuple[Number, Number, Number]
    size: tuple[Positive, Positive, Positive]
    yaw: Number = 0.0


class Window(ObstacleSettings):
    """A wall across the centre path, with a rectangular opening.

    The wall extends beyond the corridor, so a drone cannot fly around it.

    Attributes:
        position: the x, y and z of the opening's centre (m).
        size: the width and height of the opening (m).
    """

    type: Literal["window"] = "window"
    position: tuple[Number, Number, Number]
    size: tuple[Positive, Positive]


class Forest(ObstacleSettings):
    """Random tree trunks wherever a drone may fly. They are too tall to fly over.

    Each flight draws a new forest from its seed.

    Attributes:
        density: the number of trunks per square metre of ground. At 0 there are no trunks, but the observations still
            have their entries for obstacles.
        radius: the smallest and the largest radius of a trunk (m). The radii are spread uniformly between the two. A
            single number gives every trunk that radius. Default: (0.2, 0.4).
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
    def _check_forest(self) -> Self:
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


def _choose_obstacle(values: Any, info: ValidationInfo) -> ObstacleSettings:
    return choose_variant(values, OBSTACLES, info)


def _check_count(entries: Any) -> Any:
    """Check the number of entries before they are validated, because validating too many would take seconds."""
    if isinstance(entries, Sized) and len(entries) > MAX_OBSTACLES:
        raise InputError(f"has {len(entries):,} entries, and the limit is {MAX_OBSTACLES:,}. Keep those near the path.")
    return () if entries is None else entries


Obstacles = Annotated[
    tuple[Annotated[SerializeAsAny[ObstacleSettings], BeforeValidator(_choose_obstacle)], ...],
    BeforeValidator(_check_count),
]

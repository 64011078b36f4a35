"""The paper's figures, drawn from our own flights."""

import numpy as np
from matplotlib.figure import Figure

from ffmpcc_env import Recording
from ffmpcc_env.core.schema import POSITION
from ffmpcc_env.drawing.figures import MARKERS, draw_flight, new_figure
from ffmpcc_env.drawing.scene import colour

from ..baselines.pmm_nmpc import TrackingOptions, team_trajectory


def trajectories(flights: list[Recording]) -> Figure:
    """Draw each flight from above, with the method's reference paths dashed and the flown paths solid."""
    figure, axes = new_figure(len(flights), 1, (7.0, 7.5))
    for axis, flight in zip(axes.flat, flights, strict=True):
        references = None
        if flight.policy == "pmm_nmpc":
            options, scenario = TrackingOptions(), flight.scenario
            vehicles = tuple(map(scenario.vehicle_of, range(scenario.course.drones)))
            planned = team_trajectory(scenario.course, vehicles, options.thrust_share, options.waypoint_spacing)
            references = list(planned.swapaxes(0, 1))
        draw_flight(axis, flight, references)
        axis.set_title(f"{flight.policy}: reference dashed, flown solid")
    return figure


def real_world_flights(flights: list[Recording]) -> Figure:
    """Draw our simulations of the paper's real-world flights, one panel for each."""
    figure, axes = new_figure(len(flights), 1, (7.0, 4.5))
    for axis, flight in zip(axes.flat, flights, strict=True):
        draw_flight(axis, flight)
        axis.set_title(f"{flight.scenario.name}, field conditions, rates control")
    return figure


def scatter(flights: list[Recording]) -> Figure:
    """Draw the positions of a team of three relative to its centroid, with an enlarged panel for each drone.

    Each sample is rotated so that the front drone lies straight ahead.
    """
    figure, axes = new_figure(1, 4, (10.0, 3.0))
    shape = flights[0].scenario.course.shape(0.0)
    for index, flight in enumerate(flights):
        plane = flight.state[..., POSITION] @ [1, 1j, 0]
        plane = plane - plane.mean(axis=1, keepdims=True)
        plane = plane * np.exp(-1j * np.angle(plane[:, :1]))
        for axis in axes.flat:
            axis.scatter(
                plane.real,
                plane.imag,
                s=3,
                marker=MARKERS[index],
                color=colour(1 - index),
                alpha=0.5,
                linewidths=0,
                label=flight.policy,
            )
    for drone, axis in enumerate(axes.flat, start=-1):
        axis.plot(*shape[[0, 1, 2, 0], :2].T, "--", color="0.3", linewidth=0.8)
        axis.set(aspect="equal", xlabel="forward (m)", ylabel="left (m)", title="the shape")
        if drone >= 0:
            x, y = shape[drone, :2]
            axis.set(xlim=(x - 1.5, x + 1.5), ylim=(y - 1.5, y + 1.5), title=f"drone_{drone}")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False, markerscale=4
    )
    return figure

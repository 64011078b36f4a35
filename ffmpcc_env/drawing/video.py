"""GIF and MP4 files of a recording."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image, ImageColor

from ..core.schema import POSITION
from ..files.errors import InputError
from ..files.storage import atomic_write
from ..recording.recording import Recording
from .rendering.renderer import Frame, Renderer
from .scene import COLOURS, HIT, OPENING, TRAIL, Moment, hits_of

GIF_FRAME = 0.06  # seconds, or the nearest whole number of control periods
MOST_GIF_FRAMES = 1500  # they are all held in memory
GIF_COLOURS = 192  # and those of the drones
SAMPLES = 12  # frames from which they are chosen
HOLD = 1.0  # seconds for which a hit stays in the picture


def filming(recording: Recording, size: tuple[int, int]) -> Callable[[int], Frame]:
    """A function from a step to its frame."""
    camera, time, hits = Renderer(recording.scenario, recording.obstacles, size), recording.time, hits_of(recording)

    def frame(step: int) -> Frame:
        trail = recording.state[max(0, step + 1 - round(TRAIL / recording.control_period)) : step + 1, :, POSITION]
        now = (time[step], recording.state[step], recording.progress[step], recording.plan[step])
        return camera.frame(Moment(*now, trail, hits if step == len(time) - 1 else ()))

    return frame


def _palette(samples: list[Frame], drones: int) -> Image.Image:
    """One for all frames, so that nothing flickers. What is small but matters has its colours whatever its area."""
    coarse = np.concatenate([frame[::2, ::2] for frame in samples]).reshape(-1, 3) >> 2  # as Pillow looks colours up
    codes, counts = np.unique(coarse @ [1 << 12, 1 << 6, 1], return_counts=True)
    found = (codes[:, None] >> [12, 6, 0] & 63) << 2
    weights = np.sqrt(counts / min(4, counts.max())).astype(int)  # by area, the ground would take nearly all
    pixels = Image.fromarray(np.repeat(found.astype(np.uint8), weights, axis=0)[None])
    common = pixels.quantize(GIF_COLOURS, kmeans=1).getpalette() or []
    inks = np.array([ImageColor.getrgb(each) for each in (*COLOURS[:drones], HIT, OPENING, "white")])
    tinted = np.round([255 - strength * (255 - inks) for strength in (1, 0.8, 0.55)]).astype(int)
    palette = Image.new("P", (1, 1))
    palette.putpalette([*common[: 3 * GIF_COLOURS], *tinted.ravel().tolist()])
    return palette


def _save_gif(recording: Recording, draft: Path, size: tuple[int, int], stride: int, held: bool) -> None:
    frame, last = filming(recording, size), len(recording.state) - 1
    steps = [*range(0, last, stride), last] if held else list(range(0, last + 1, stride))
    samples = {step: frame(step) for step in steps[:: -max(1, len(steps) // SAMPLES)]}
    palette = _palette(list(samples.values()), recording.state.shape[1])
    first, *rest = (
        Image.fromarray(samples[step] if step in samples else frame(step)).quantize(
            palette=palette, dither=Image.Dither.NONE
        )
        for step in steps
    )
    durations = [round(1000 * stride * recording.control_period)] * len(steps)
    durations[-1] += round(1000 * HOLD) * held
    duration = durations if rest else durations[0]
    first.save(draft, save_all=True, append_images=rest, duration=duration, loop=0, optimize=False)


def _save_mp4(recording: Recording, draft: Path, size: tuple[int, int], held: bool) -> None:
    try:
        import imageio_ffmpeg
    except ImportError:
        raise InputError('MP4 needs imageio-ffmpeg. In a checkout of ffmpcc, run: pip install ".[video]"') from None
    frame, period = filming(recording, size), recording.control_period
    writer = imageio_ffmpeg.write_frames(str(draft), size, fps=1 / period, macro_block_size=2)
    writer.send(None)
    for step in range(len(recording.state)):
        writer.send(last := frame(step))
    for _ in range(round(HOLD / period) * held):
        writer.send(last)
    writer.close()


def save_video(recording: Recording, path: Path, size: tuple[int, int], overwrite: bool) -> None:
    kind = path.suffix.lower()
    if kind not in (".gif", ".mp4"):
        raise InputError(f"{path}: a video's name must end in .gif or .mp4.")
    if not all(32 <= side <= 4096 and side % 2 == 0 for side in size):
        raise InputError(f"a video's width and height must be even numbers from 32 to 4096, but are {size}.")
    period, held = recording.control_period, recording.metrics["outcome"] == "obstacle"
    stride = max(1, round(GIF_FRAME / period))
    if kind == ".gif" and len(recording.state) > stride * MOST_GIF_FRAMES:
        raise InputError(f"a GIF holds at most {stride * MOST_GIF_FRAMES * period:.0f} s. Use .mp4.")
    with atomic_write(path, overwrite=overwrite) as draft:
        if kind == ".gif":
            _save_gif(recording, draft, size, stride, held)
        else:
            _save_mp4(recording, draft, size, held)

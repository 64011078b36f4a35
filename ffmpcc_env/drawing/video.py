"""Writing a recording as a GIF or an MP4 video."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image, ImageColor

from ..core.schema import POSITION
from ..files.errors import InputError
from ..files.storage import atomic_write
from ..recording.recording import Recording
from .rendering.renderer import Frame, Renderer
from .scene import COLOURS, HIT, OPENING, TRAIL_DURATION, Snapshot, hits_of

GIF_FRAME = 0.06  # the duration of a GIF frame (s), which is rounded to a whole number of control periods
MAX_GIF_FRAMES = 1500  # all frames of a GIF are held in memory at once
GIF_COLOURS = 192  # palette entries chosen from the frames; the drones' colours are added to these
PALETTE_SAMPLES = 12  # the number of frames from which the palette is chosen
HOLD = 1.0  # how long the last frame is held after a hit (s)


def frame_renderer(recording: Recording, size: tuple[int, int]) -> Callable[[int], Frame]:
    """Return a function that renders the frame of any step of a recording, at `size` (width, height) in pixels.

    The function takes the step's index, and returns (height, width, 3) bytes.
    """
    renderer = Renderer(recording.scenario, recording.obstacles, size)
    time = recording.time
    hits = hits_of(recording)

    def frame(step: int) -> Frame:
        trail = recording.state[
            max(0, step + 1 - round(TRAIL_DURATION / recording.control_period)) : step + 1, :, POSITION
        ]
        now = (time[step], recording.state[step], recording.progress[step], recording.plan[step])
        return renderer.frame(Snapshot(*now, trail, hits if step == len(time) - 1 else ()))

    return frame


def _palette(samples: list[Frame], drones: int) -> Image.Image:
    """Return one palette for all frames, so that colours do not flicker.

    The colours of drones, openings and hits are always included, however few pixels they cover.
    """
    # 6 bits per channel, as in Pillow.
    coarse = np.concatenate([frame[::2, ::2] for frame in samples]).reshape(-1, 3) >> 2
    codes, counts = np.unique(coarse @ [1 << 12, 1 << 6, 1], return_counts=True)
    found = (codes[:, None] >> [12, 6, 0] & 63) << 2
    weights = np.sqrt(counts / min(4, counts.max())).astype(int)  # without the root, the ground would dominate
    pixels = Image.fromarray(np.repeat(found.astype(np.uint8), weights, axis=0)[None])
    common = pixels.quantize(GIF_COLOURS, kmeans=1).getpalette() or []
    fixed_colours = np.array([ImageColor.getrgb(each) for each in (*COLOURS[:drones], HIT, OPENING, "white")])
    tinted = np.round([255 - strength * (255 - fixed_colours) for strength in (1, 0.8, 0.55)]).astype(int)
    palette = Image.new("P", (1, 1))
    palette.putpalette([*common[: 3 * GIF_COLOURS], *tinted.ravel().tolist()])
    return palette


def _save_gif(recording: Recording, draft: Path, size: tuple[int, int], stride: int, hold_last: bool) -> None:
    """Write every `stride`-th step to a GIF. With `hold_last`, the final frame stays for `HOLD` seconds."""
    frame, last = frame_renderer(recording, size), len(recording.state) - 1
    steps = [*range(0, last, stride), last] if hold_last else list(range(0, last + 1, stride))
    samples = {step: frame(step) for step in steps[:: -max(1, len(steps) // PALETTE_SAMPLES)]}
    palette = _palette(list(samples.values()), recording.state.shape[1])
    first, *rest = (
        Image.fromarray(samples[step] if step in samples else frame(step)).quantize(
            palette=palette, dither=Image.Dither.NONE
        )
        for step in steps
    )
    durations = [round(1000 * stride * recording.control_period)] * len(steps)
    durations[-1] += round(1000 * HOLD) * hold_last
    duration = durations if rest else durations[0]
    first.save(draft, save_all=True, append_images=rest, duration=duration, loop=0, optimize=False)


def _save_mp4(recording: Recording, draft: Path, size: tuple[int, int], hold_last: bool) -> None:
    """Write every step to an MP4 file. With `hold_last`, the final frame stays for `HOLD` seconds."""
    try:
        import imageio_ffmpeg
    except ImportError:
        raise InputError('MP4 needs imageio-ffmpeg. In a checkout of ffmpcc, run: pip install ".[video]"') from None
    frame, period = frame_renderer(recording, size), recording.control_period
    writer = imageio_ffmpeg.write_frames(str(draft), size, fps=1 / period, macro_block_size=2)
    writer.send(None)
    for step in range(len(recording.state)):
        writer.send(last := frame(step))
    for _ in range(round(HOLD / period) * hold_last):
        writer.send(last)
    writer.close()


def save_video(recording: Recording, path: Path, size: tuple[int, int], overwrite: bool) -> None:
    """Write a video of a recording, at `size` (width, height) in pixels. The file's suffix selects GIF or MP4."""
    kind = path.suffix.lower()
    if kind not in (".gif", ".mp4"):
        raise InputError(f"{path}: a video's name must end in .gif or .mp4.")
    if not all(32 <= side <= 4096 and side % 2 == 0 for side in size):
        raise InputError(f"a video's width and height must be even numbers from 32 to 4096, but are {size}.")
    period = recording.control_period
    hold_last = recording.metrics["outcome"] == "obstacle"
    stride = max(1, round(GIF_FRAME / period))
    if kind == ".gif" and len(recording.state) > stride * MAX_GIF_FRAMES:
        raise InputError(f"a GIF holds at most {stride * MAX_GIF_FRAMES * period:.0f} s. Use .mp4.")
    with atomic_write(path, overwrite=overwrite) as draft:
        if kind == ".gif":
            _save_gif(recording, draft, size, stride, hold_last)
        else:
            _save_mp4(recording, draft, size, hold_last)

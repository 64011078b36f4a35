"""GIF and MP4 files of a recording."""

from collections.abc import Iterator
from pathlib import Path

from PIL import Image

from ..files.errors import InputError
from ..files.storage import atomic
from ..numerics.layout import POSITION
from ..recording.recording import Recording
from .camera import Camera, Frame
from .scene import TRAIL, Moment

GIF_FRAME = 0.06  # seconds, or the nearest whole number of control periods
MOST_GIF_FRAMES = 1500  # they are all held in memory


def frames(recording: Recording, size: tuple[int, int], stride: int) -> Iterator[Frame]:
    camera, time = Camera(recording.scenario.course, size), recording.time
    for step in range(0, len(time), stride):
        trail = recording.state[max(0, step + 1 - round(TRAIL / recording.control_period)) : step + 1, :, POSITION]
        yield camera.frame(
            Moment(time[step], recording.state[step], recording.progress[step], recording.plan[step], trail)
        )


def save_video(recording: Recording, path: Path, size: tuple[int, int], overwrite: bool) -> None:
    kind = path.suffix.lower()
    if kind not in (".gif", ".mp4"):
        raise InputError(f"{path}: a video's name must end in .gif or .mp4.")
    if not all(32 <= side <= 4096 and side % 2 == 0 for side in size):
        raise InputError(f"a video's width and height must be even numbers from 32 to 4096, but are {size}.")
    period = recording.control_period
    stride = max(1, round(GIF_FRAME / period))
    if kind == ".gif" and len(recording.state) > stride * MOST_GIF_FRAMES:
        raise InputError(f"a GIF holds at most {stride * MOST_GIF_FRAMES * period:.0f} s. Use .mp4.")
    with atomic(path, overwrite=overwrite) as draft:
        if kind == ".gif":
            first, *rest = (
                Image.fromarray(frame).quantize(32, Image.Quantize.FASTOCTREE)
                for frame in frames(recording, size, stride)
            )
            first.save(draft, save_all=True, append_images=rest, duration=round(1000 * stride * period), loop=0)
            return
        try:
            import imageio_ffmpeg
        except ImportError:
            raise InputError('MP4 needs imageio-ffmpeg. In a checkout of ffmpcc, run: pip install ".[video]"') from None
        writer = imageio_ffmpeg.write_frames(str(draft), size, fps=1 / period, macro_block_size=2)
        writer.send(None)
        for frame in frames(recording, size, 1):
            writer.send(frame)
        writer.close()

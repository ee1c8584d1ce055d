"""Video, through FFmpeg."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._readers.arrays.contents import Contents, Variable
from percnn_jax._readers.images.colours import in_colour
from percnn_jax._readers.images.reel import Reel
from percnn_jax._readers.limits import check_values, optional
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Axis

_GREY = 8  # Levels by which compression may tint a grey picture.


def read_video(path: Path, options: Options) -> list[Contents]:
    av = optional("av", "video")
    with path.open("rb") as file, av.open(file) as container:
        if not container.streams.video:
            raise InputError("The file holds no video. Give one that does.")
        stream = container.streams.video[0]
        codec = stream.codec_context
        check_values(codec.width * codec.height)
        stored, listed, rate = codec.format.name, stream.frames, stream.guessed_rate
        deep = max(component.bits for component in codec.format.components) > 8
        packets = [(p.pts, p.is_discard) for p in container.demux(stream) if p.size]
        if not listed and rate and container.duration and len(container.streams) == 1:
            # Matroska states only how long it is.
            last = max((tick or 0 for tick, _ in packets), default=0) * stream.time_base
            listed = len(packets) + round((container.duration / av.time_base - last) * rate) - 1
        if len(packets) < listed:
            raise EOFError(f"it has {len(packets)} of its {listed} frames")
        ticks = [tick for tick, discarded in packets if not discarded]
        tick_length = float(stream.time_base)
    grey = stored.startswith("gray")
    wanted = ("gray16le" if grey else "rgb48le") if deep else ("gray" if grey else "rgb24")

    def frames() -> Iterator[np.ndarray]:
        with path.open("rb") as file, av.open(file) as container:
            for frame in container.decode(video=0):
                yield np.rot90(frame.to_ndarray(format=wanted), round(frame.rotation / 90))

    reel = Reel(frames, len(ticks))
    shape = (len(ticks), *reel[0].shape)
    values = Variable.of_planes(shape, 1, reel.__getitem__, ("t", "y", "x", "field")[: len(shape)])
    contents = in_colour(values, options, tolerance=_GREY * 256**deep)

    time, notes = Axis.counting(len(ticks), float(1 / rate) if rate else None, "s"), []
    if deep:
        notes.append("The video has more than 8 bits, and its values run from 0 to 65535.")
    if not options.dt and options.times is None:
        notes.append("The times are those of playback. If the video is a time-lapse, give --dt.")
        seconds = np.sort(ticks) * tick_length if None not in ticks else time.values[:0]
        steps = np.diff(seconds)
        if len(steps) and steps.min() > 0 and np.ptp(steps) > 0.2 * steps.min():
            time = Axis(seconds - seconds[0], "s")  # Frames were dropped, or the rate varies.
    return [replace(contents, axes={"t": time}).noting(*notes)]

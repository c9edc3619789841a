"""Processor time and peak memory of reading audio, at the usual length and at ten times that.

python recipes/benchmarks/reading.py
"""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import av
import numpy as np

from majl_plugins.audio.reader import AudioReader
from majl_plugins.audio.writer import audio_writer
from majl_plugins.core.errors import MajlError
from majl_plugins.storage.fingerprint import fingerprint

_RATE, _LOOP_SECONDS = 48000, 20


def noise(seconds: float) -> np.ndarray:
    """Stereo noise, which is the most work for a decoder."""
    return np.random.default_rng(0).normal(0, 0.1, (round(seconds * _RATE), 2)).astype(np.float32)


def encoded(path: Path, codec: str, seconds: float = _LOOP_SECONDS) -> bytes:
    """A short file, from which long ones are put together."""
    with av.open(str(path), "w") as container:
        stream: Any = container.add_stream(codec, _RATE)
        frame = av.AudioFrame.from_ndarray(noise(seconds).reshape(1, -1), "flt", "stereo")
        frame.rate, frame.pts = _RATE, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return path.read_bytes()


def repeat(path: Path, content: bytes, count: int) -> None:
    """Join copies of a file."""
    with path.open("wb") as file:
        file.writelines([content] * count)


def plain_wav(path: Path, loops: int) -> None:
    """Float WAV."""
    with audio_writer(path, _RATE, 2) as append:
        for block in [noise(_LOOP_SECONDS)] * loops:
            append(block)


def damaged_mp3(path: Path, loops: int) -> None:
    """Joined files that have each lost a few bytes."""
    content = encoded(path, "libmp3lame")
    repeat(path, content[:50000] + content[50007:], loops)


def chained_opus(path: Path, loops: int) -> None:
    """A link for each loop."""
    repeat(path, encoded(path, "libopus"), loops)


def mkv_with_dropouts(path: Path, loops: int, gap_seconds: float = 0.5) -> None:
    """AAC with a gap after each loop."""
    encoded(short := path.with_stem("short"), "aac")
    with av.open(str(path), "w") as target:
        for loop in range(loops):
            with av.open(str(short)) as source:
                if not loop:
                    stream = target.add_stream_from_template(source.streams.audio[0])
                for packet in source.demux():
                    if packet.pts is not None:
                        packet.pts += round(1000 * loop * (_LOOP_SECONDS + gap_seconds))
                        packet.dts, packet.stream = packet.pts, stream
                        target.mux(packet)


SONGS: dict[str, Callable[[Path, int], None]] = {
    "plain.wav": plain_wav,
    "damaged.mp3": damaged_mp3,
    "chained.opus": chained_opus,
    "dropouts.mkv": mkv_with_dropouts,
}
PAST_LIMITS: dict[str, Callable[[Path], None]] = {
    "ten_hour_gap.mkv": lambda path: mkv_with_dropouts(path, 2, 36000),
    "10000_links.opus": lambda path: repeat(path, encoded(path, "libopus", 0.1), 10000),
    "100_mb_of_noise.mp3": lambda path: repeat(path, np.random.default_rng(0).bytes(10**6), 100),
}


def write(path: Path, minutes: int) -> None:
    """Write the file of that name."""
    if path.name in SONGS:
        SONGS[path.name](path, 60 * minutes // _LOOP_SECONDS)
    else:
        PAST_LIMITS[path.name](path)


def measure(path: Path) -> None:
    """Read a file in this process, and print what that took."""
    start = time.process_time()
    try:
        with AudioReader(path, name=path.name, quiet=True) as reader:
            result = f"{path.name}: {sum(map(len, reader.blocks())) / reader.rate / 60:.0f} min"
    except MajlError as error:
        result = str(error)
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    print(f"{result}  {time.process_time() - start:.2f} s, {megabytes:.0f} MB", flush=True)


def main(scratch: Path) -> None:
    """Files are written and read by fresh processes, since a child inherits its parent's peak."""
    songs = [(name, minutes) for name in SONGS for minutes in (4, 40)]
    for name, minutes in [*songs, *((name, 0) for name in PAST_LIMITS)]:
        for words in ([str(minutes)], []):
            subprocess.run([sys.executable, __file__, scratch / name, *words], check=True)
    start = time.process_time()
    fingerprint(scratch / "plain.wav")
    speed = (scratch / "plain.wav").stat().st_size / 1e9 / (time.process_time() - start)
    print(f"fingerprint of a file in the system's cache: {speed:.1f} GB/s")


if __name__ == "__main__":
    if sys.argv[2:]:
        write(Path(sys.argv[1]), int(sys.argv[2]))
    elif sys.argv[1:]:
        measure(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as folder:
            main(Path(folder))

"""Playing MIDI through a sound font, with the FluidSynth program."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import mido
import soundfile

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError

Timed = tuple[float, mido.Message]
_TICKS_PER_SECOND = 1000


def midi_file(timed: Iterable[Timed]) -> mido.MidiFile:
    """One track. Messages at the same time keep their order."""
    track, now = mido.MidiTrack(), 0
    for time, message in sorted(timed, key=lambda item: item[0]):
        tick = round(time * _TICKS_PER_SECOND)
        track.append(message.copy(time=tick - now))
        now = tick
    return mido.MidiFile(tracks=[track], ticks_per_beat=_TICKS_PER_SECOND // 2)


def play(
    score: mido.MidiFile, font: str, rate: int, starts: Sequence[float], seconds: int
) -> Iterator[Floats]:
    """Dry mono takes of `seconds`, one from each of `starts`: loading a font is slow."""
    if not (shutil.which("fluidsynth") and Path(font).is_file()):
        raise MajlError(
            f"Rendering needs the fluidsynth program and {font}. On Debian: apt-get install "
            "fluidsynth fluid-soundfont-gm timgm6mb-soundfont musescore-general-soundfont-small"
        )
    with tempfile.TemporaryDirectory() as scratch:
        midi, wav = Path(scratch, "part.mid"), Path(scratch, "part.wav")
        score.save(midi)
        options = f"-ni -q -R 0 -C 0 -O float -r {rate} -F".split()
        done = subprocess.run(["fluidsynth", *options, wav, font, midi], capture_output=True)
        if done.returncode or not wav.exists():
            raise MajlError(f"{font}: FluidSynth failed: {done.stderr.decode(errors='replace')}")
        for start in starts:
            place = seconds * rate, round(start * rate)
            stereo = soundfile.read(wav, *place, dtype="float32", fill_value=0)[0]
            yield stereo[:, 0] + stereo[:, 1]

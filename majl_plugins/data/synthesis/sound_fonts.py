"""Playing MIDI through a sound font, with the FluidSynth program."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import mido
import soundfile

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError

Timed = tuple[float, mido.Message]
_TICKS_PER_SECOND = 1000


def _midi_file(takes: Sequence[Sequence[Timed]], seconds: int, spacing: float) -> mido.MidiFile:
    """One track. Messages at the same time keep their order."""
    timed, track, now = [], mido.MidiTrack(), 0
    for index, take in enumerate(takes):
        # All sound off, so that nothing rings into the next take.
        ends = [
            (seconds + 0.5, mido.Message("control_change", channel=channel, control=120))
            for channel in sorted({message.channel for _, message in take})
        ]
        timed += [(index * spacing + time, message) for time, message in (*take, *ends)]
    for time, message in sorted(timed, key=lambda item: item[0]):
        tick = round(time * _TICKS_PER_SECOND)
        track.append(message.copy(time=tick - now))
        now = tick
    return mido.MidiFile(tracks=[track], ticks_per_beat=_TICKS_PER_SECOND // 2)


def play(
    takes: Sequence[Sequence[Timed]], font: str, rate: int, seconds: int, spacing: float
) -> Iterator[Floats]:
    """Each take, dry and in mono. They play `spacing` seconds apart, as loading a font is slow."""
    if not (shutil.which("fluidsynth") and Path(font).is_file()):
        raise MajlError(
            f"Rendering needs the fluidsynth program and {font}. On Debian: apt-get install "
            "fluidsynth fluid-soundfont-gm timgm6mb-soundfont musescore-general-soundfont-small"
        )
    with tempfile.TemporaryDirectory() as scratch:
        midi, wav = Path(scratch, "part.mid"), Path(scratch, "part.wav")
        _midi_file(takes, seconds, spacing).save(midi)
        options = f"-ni -q -R 0 -C 0 -O float -r {rate} -F".split()
        done = subprocess.run(["fluidsynth", *options, wav, font, midi], capture_output=True)
        if done.returncode or not wav.exists():
            raise MajlError(f"{font}: FluidSynth failed: {done.stderr.decode(errors='replace')}")
        for index in range(len(takes)):
            place = seconds * rate, round(index * spacing * rate)
            stereo = soundfile.read(wav, *place, dtype="float32", fill_value=0)[0]
            yield stereo[:, 0] + stereo[:, 1]

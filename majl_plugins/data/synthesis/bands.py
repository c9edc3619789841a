"""Backing tracks without a voice, played by FluidSynth and put through amplifier models."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import mido
import numpy as np
import soundfile
import soxr
from scipy import signal
from tqdm import tqdm

from majl_plugins.core.errors import MajlError
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.core.track import AudioSource, Splits, Track
from majl_plugins.data.augmentation import random_eq, transform
from majl_plugins.data.synthesis.arrangement import PROGRAMS, WRITERS, Event, Song
from majl_plugins.io.atomic import atomic_path

DEBIAN_FONTS = ("/usr/share/sounds/sf2/FluidR3_GM.sf2", "/usr/share/sounds/sf2/TimGM6mb.sf2")
_RATE, _RENDER_RATE = 16000, 32000
_SONG_SECONDS, _SLOT_SECONDS = 6, 6.5
_SONGS_PER_BATCH = 50
_TICKS_PER_SECOND = 1000
# For each part: how often it plays, and its mean level in dB.
_MIX = {
    "drums": (0.88, 0),
    "bass": (0.88, 0),
    "guitar": (0.8, 0),
    "keys": (0.4, -3),
    "lead": (0.4, -3),
}
_DRIVEN_SHARE = {"bass": 0.25, "guitar": 0.55, "lead": 0.35}


def read_bands(folder: Path, songs: int = 600, fonts: Sequence[str] = DEBIAN_FONTS) -> Splits:
    """Six-second backing tracks for remixing; those not yet in `folder` are rendered."""
    paths = [folder / f"band_{index:05d}.flac" for index in range(songs)]
    starts = range(0, songs, _SONGS_PER_BATCH)
    batches = {start: paths[start : start + _SONGS_PER_BATCH] for start in starts}
    missing = [start for start, batch in batches.items() if not all(map(Path.exists, batch))]
    if missing and not (shutil.which("fluidsynth") and all(Path(font).is_file() for font in fonts)):
        raise MajlError(
            f"Rendering bands needs the fluidsynth program and {', '.join(fonts)}. "
            "On Debian: apt-get install fluidsynth fluid-soundfont-gm timgm6mb-soundfont"
        )
    for start in tqdm(missing, "Rendering bands", disable=not missing):
        _render_batch(np.random.default_rng(start), batches[start], fonts)
    return Splits([Track(path.stem, accompaniment=(AudioSource(path),)) for path in paths])


def _render_batch(rng: np.random.Generator, paths: list[Path], fonts: Sequence[str]) -> None:
    """Render many songs a call, one call a part, because loading a sound font is slow."""
    songs = [Song.draw(rng, _SONG_SECONDS) for _ in paths]
    mixes = np.zeros((len(songs), _SONG_SECONDS * _RATE), np.float32)
    for part, (share, mean_db) in _MIX.items():
        playing = rng.random(len(songs)) < share
        if part == "lead":
            playing |= ~mixes.any(1)
        slots = np.flatnonzero(playing)
        # The first font is the richer one, so it plays more often.
        font = fonts[0] if rng.random() < 0.5 else fonts[int(rng.integers(len(fonts)))]
        takes = _play(_score(rng, part, [songs[slot] for slot in slots]), font, len(slots))
        for slot, take in zip(slots, takes, strict=True):
            if rng.random() < _DRIVEN_SHARE.get(part, 0):
                take = _overdrive(rng, take)
            take = soxr.resample(take, _RENDER_RATE, _RATE)
            take = transform(take, len(take), random_eq(rng, len(take), 7))
            mixes[slot] += _levelled(take) * 10 ** ((mean_db + rng.uniform(-6, 4)) / 20)
    for path, mix in zip(paths, mixes, strict=True):
        with atomic_path(path) as temporary:
            soundfile.write(temporary, 0.9 * mix / max(np.abs(mix).max(), 1e-9), _RATE)


def _score(rng: np.random.Generator, part: str, songs: list[Song]) -> mido.MidiFile:
    channel = 9 if part == "drums" else 0
    timed = [(len(songs) * _SLOT_SECONDS, mido.Message("control_change", control=120))]
    for slot, song in enumerate(songs):
        start = slot * _SLOT_SECONDS
        timed.append((start, mido.Message("control_change", control=120)))
        timed.append(
            (start, mido.Message("program_change", program=int(rng.choice(PROGRAMS[part]))))
        )
        for event in WRITERS[part](rng, song):
            timed += [(start + min(time, 6.4), item) for time, item in _messages(rng, event)]
    track, now = mido.MidiTrack(), 0
    for time, message in sorted(timed, key=lambda item: item[0]):
        tick = round(time * _TICKS_PER_SECOND)
        track.append(message.copy(time=tick - now, channel=channel))
        now = tick
    return mido.MidiFile(tracks=[track], ticks_per_beat=_TICKS_PER_SECOND // 2)


def _messages(rng: np.random.Generator, event: Event) -> Iterator[tuple[float, mido.Message]]:
    start = event.start + rng.uniform(0.002, 0.012)
    velocity = int(np.clip(event.velocity + rng.normal(0, 10), 20, 127))
    yield start, mido.Message("note_on", note=event.pitch, velocity=velocity)
    yield max(event.start + event.length, start), mido.Message("note_off", note=event.pitch)
    if event.scoop or event.vibrato:
        for time in np.arange(0, event.length, 0.015):
            bend = event.vibrato * np.sin(35 * time) - event.scoop * np.exp(-time / 0.07)
            wheel = int(np.clip(bend * 4096, -8192, 8191))
            yield event.start + time, mido.Message("pitchwheel", pitch=wheel)
        yield event.start + event.length, mido.Message("pitchwheel", pitch=0)


def _play(score: mido.MidiFile, font: str, slots: int) -> Iterator[Floats]:
    with tempfile.TemporaryDirectory() as scratch:
        midi, wav = Path(scratch, "part.mid"), Path(scratch, "part.wav")
        score.save(midi)
        options = f"-ni -q -R 0 -C 0 -O float -r {_RENDER_RATE} -F".split()
        done = subprocess.run(["fluidsynth", *options, wav, font, midi], capture_output=True)
        if done.returncode or not wav.exists():
            raise MajlError(f"{font}: FluidSynth failed: {done.stderr.decode(errors='replace')}")
        for slot in range(slots):
            start, frames = round(slot * _SLOT_SECONDS * _RENDER_RATE), _SONG_SECONDS * _RENDER_RATE
            stereo = soundfile.read(wav, frames, start, dtype="float32", fill_value=0)[0]
            yield stereo[:, 0] + stereo[:, 1]


def _overdrive(rng: np.random.Generator, audio: Floats) -> Floats:
    """A tone control, an uneven clipper and a loudspeaker's band."""
    bright = signal.lfilter([1, -rng.uniform(0, 0.95)], 1, audio)
    clipped = np.tanh(_levelled(bright) * 10 ** rng.uniform(-0.2, 1.3) + rng.uniform(0, 0.4))
    band = [rng.uniform(40, 130), rng.uniform(2500, 6500)]
    cabinet = signal.butter(2, band, "bandpass", fs=_RENDER_RATE, output="sos")
    return np.asarray(signal.sosfilt(cabinet, clipped - clipped.mean()), np.float32)


def _levelled(audio: Floats) -> Floats:
    return audio / max(float(audio.std()), 1e-6)

"""Drum tracks, played on kits that are put together from the samples of the program Hydrogen."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import soxr
from numpy.random import Generator, default_rng
from scipy import fft

from majl_plugins.audio.reader import read_channels
from majl_plugins.core.arrays import Floats, rms
from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import AudioSource, Splits, Stem, Track
from majl_plugins.data import vocal_effects as effects
from majl_plugins.data.augmentation import random_eq
from majl_plugins.data.synthesis.cache import render_missing

DEBIAN_KITS = "/usr/share/hydrogen/data/drumkits"
_RATE, _SECONDS, _LONGEST_HIT_SECONDS = 44100, 5, 2
# The first role whose words an instrument's name holds is its own. The numbers are the role's
# level in dB, and how far it may be from the centre.
_ROLES = {
    "kick": ("kick|bass ?drum|thump", 0, 0.0),
    "snare": ("snare|clap|stick|slap", -1, 0.1),
    "tom": ("tom", -3, 0.7),
    "crash": ("crash|splash|china|cymbal", -10, 0.8),
    "pulse": ("hh|hat|ride|tambourine|maraca", -13, 0.6),
    "percussion": ("bongo|djembe|cowbell|clave|snap|sangban|kenkeni|dununba", -10, 0.8),
}
_ROOM = effects.Tails((0.2, 1.6), (-20, -3), (0, 0))

# An instrument's samples, from the softest stroke to the hardest.
Instrument = Sequence[Path]
Hit = tuple[str, int, float]


def read_grooves(folder: Path, songs: int = 800, kits: str = DEBIAN_KITS) -> Splits:
    """Five-second stems named `drums`, in stereo at 44.1 kHz. Missing ones are made in `folder`."""
    instruments = _instruments(Path(kits))
    paths = [folder / f"groove_{index:05d}.flac" for index in range(songs)]
    render_missing(paths, _RATE, lambda batch: [_groove(default_rng(batch.start), instruments)])
    takes = {path.stem: (AudioSource(path),) for path in paths}
    return Splits([Track(n, accompaniment=a, stems=(Stem("drums", a),)) for n, a in takes.items()])


def _instruments(kits: Path) -> dict[str, list[list[Instrument]]]:
    """For each role, every kit's instruments. Drawing a kit first keeps the largest from ruling."""
    found: dict[str, dict[Path, list[Instrument]]] = {role: {} for role in _ROLES}
    for listing in sorted(kits.glob("*/drumkit.xml")):
        for entry in ElementTree.parse(listing).iterfind(".//{*}instrument"):
            name = entry.findtext("{*}name", "").lower()
            files = [listing.parent / (n.text or "") for n in entry.iterfind(".//{*}filename")]
            role = next((role for role in _ROLES if re.search(_ROLES[role][0], name)), None)
            if role and (samples := [file for file in files if file.is_file()]):
                found[role].setdefault(listing, []).append(samples)
    if not all(found.values()):
        raise MajlError(f"{kits}: holds no whole drum kit. Run: apt-get install hydrogen-drumkits")
    return {role: list(by_kit.values()) for role, by_kit in found.items()}


def _pattern(rng: Generator) -> Iterator[Hit]:
    """A bar that is played again and again, with ghost notes and fills: role, step and force."""
    steps = np.arange(16)
    odds = np.where(steps % 4 == 0, 0.35, np.where(steps % 2 == 0, 0.3, 0.12))
    bar = {
        "kick": (steps == 0) | (rng.random(16) < odds * rng.choice([0.5, 1, 1, 2, 8])),
        "snare": steps % 8 == 4 if rng.random() < 0.7 else rng.random(16) < odds,
        "pulse": steps % rng.choice([1, 2, 2, 2, 4]) == 0,
        "tom": rng.random(16) < odds * (rng.random() < 0.15),
        "crash": steps % 4 == (0 if rng.random() < 0.12 else -1),
        "percussion": rng.random(16) < 2 * odds * (rng.random() < 0.25),
    }
    resting, fill_from = [role for role in bar if rng.random() < 0.08], rng.integers(8, 120)
    for step in range(80):
        if fill_from <= step < fill_from + 8 - fill_from % 4:
            yield str(rng.choice(["snare", "tom", "tom", "kick"])), step, 0.9
            continue
        accent = 0.9 if step % 4 == 0 else 0.75
        yield from ((r, step, accent) for r in bar if bar[r][step % 16] and r not in resting)
        if rng.random() < 0.05:
            yield "snare", step, 0.3
        if step % 16 == 0 and rng.random() < 0.25:
            yield "crash", step, 0.9


def _groove(rng: Generator, instruments: Mapping[str, Sequence[Sequence[Instrument]]]) -> Floats:
    sixteenth, swing = 15 / rng.uniform(65, 190), rng.choice([0, 0, 0, 0.33, 0.66])
    hits = list(_pattern(rng))
    mix: Floats = np.zeros((2, _SECONDS * _RATE), np.float32)
    for role, (_, db, widest) in _ROLES.items():
        kit, own = instruments[role][int(rng.integers(len(instruments[role])))], np.zeros_like(mix)
        count = 1 if role in ("kick", "snare") else 3
        drums = [_tuned(rng, kit[int(rng.integers(len(kit)))], widest) for _ in range(count)]
        shares = rng.dirichlet([0.3 if role == "pulse" else 2.0] * count)
        for _, step, force in (hit for hit in hits if hit[0] == role):
            time = (step + swing * (0, 0.5, 1, 0.5)[step % 4]) * sixteenth + rng.uniform(0, 0.012)
            force = float(np.clip(force + rng.normal(0, 0.1), 0.1, 0.999))
            strokes, rest = drums[int(rng.choice(count, p=shares))], own[:, int(time * _RATE) :]
            sound = strokes[int(force * len(strokes))][:, : rest.shape[1]]
            rest[:, : sound.shape[1]] += sound * force**1.5
        spectrum = fft.rfft(own) * random_eq(rng, own.shape[1], 7)
        mix += fft.irfft(spectrum) * np.float32(10 ** ((db + rng.uniform(-6, 6)) / 20))
    mix = mix / np.float32(rms(mix))
    if rng.random() < 0.8:
        room = effects.reverb(rng, mix.shape[1], _RATE, 2, _ROOM)
        mix = mix + fft.irfft(fft.rfft(mix.mean(0)) * room).astype(np.float32)
    if rng.random() < 0.6:
        mix = mix * effects.compressor_gain(rng, mix, _RATE, rng.uniform(-8, 8))
    return effects.saturate(rng, mix) if rng.random() < 0.3 else mix


def _tuned(rng: Generator, instrument: Instrument, widest: float) -> list[Floats]:
    """Up to three strokes, at another pitch, perhaps damped, and in one place between the sides."""
    rate = _RATE * 2 ** (rng.uniform(-3, 3) / 12)
    damping = rng.choice([0, 0, rng.uniform(2, 20)]) / _RATE
    place = effects.panned(np.ones(1, np.float32), rng.uniform(-1, 1) * widest, 2)
    chosen = sorted(set(np.linspace(0, len(instrument) - 1, 4).round().astype(int)[1:]))
    strokes = [soxr.resample(_sample(instrument[n]), _RATE, rate, "LQ").T for n in chosen]
    return [place * x * np.exp(-damping * np.arange(x.shape[1]), dtype="f") for x in strokes]


@lru_cache(1024)
def _sample(path: Path) -> Floats:
    """(samples, 2) with a peak of 1. A long ring is faded out."""
    audio = read_channels([AudioSource(path)], _RATE, 2)[: _LONGEST_HIT_SECONDS * _RATE]
    fade = (2 * _LONGEST_HIT_SECONDS - 2 * np.arange(len(audio), dtype="f") / _RATE).clip(max=1)
    return audio * fade[:, None] / max(np.abs(audio).max(), 1e-6)

"""The model card's figures for a model of the voice.

    python recipes/benchmarks/vocals.py [--model FILE] [--separator spleeter] [--split test]

Choose between models on the default split, `valid`.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import soxr
from common import level_db, print_means, recording, tracks_of

from majl_plugins import Options, Track, evaluate, load_pair, load_track, sdr, separate
from majl_plugins.audio.reader import read_channels
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.data import vocal_effects
from majl_plugins.data.loading import with_length
from majl_plugins.inference.exported import open_model

LABELLED = {
    "valid": dict.fromkeys(("studio", "mir1k", "song_notes", "ssvd"), "valid"),
    "test": dict.fromkeys(("studio", "mir1k", "ssvd"), "test")
    | dict.fromkeys(("medleydb", "mirex05", "adc2004"), "all"),
}
LEAD, BACKING = VOICES = "lead_vocals", "backing_vocals"
INSTRUMENTAL_SECONDS, RATE, HOP = 60, 16000, 320
# Under this SDR, the error has more than half of a held note's energy.
LOST_DB = 3
PHRASES: dict[str, Callable[..., vocal_effects.Phrase]] = {
    "Wavering held notes": partial(vocal_effects.sustained, throughout=True),
    "Frozen held notes": partial(vocal_effects.sustained, throughout=True, frozen=True),
    "Drawn melodies": vocal_effects.drawn,
}


def instrumental(model: ModelInfo, track: Track) -> dict[str, float]:
    """What is taken for a voice in its middle minute."""
    song = recording(track)
    length = INSTRUMENTAL_SECONDS * song.rate
    audio = song.mixture[max(len(song.mixture) - length, 0) // 2 :][:length]
    found = separate(audio, song.rate, model)
    voiced = 100 * float(np.mean(found.curves["vocals"].frequencies > 0))
    return {"% voiced": voiced, "vocals in dB": level_db(found.stems["vocals"], audio)}


def lead_and_backing(model: ModelInfo, track: Track) -> dict[str, float]:
    """SDRs at 16 kHz in stereo."""
    song = recording(track, 2)
    found = separate(song.mixture, song.rate, model, Options(stems=VOICES)).stems
    truth = {stem.name: read_channels(stem.audio, RATE, 2) for stem in track.stems}

    def score(name: str, stem: np.ndarray) -> float:
        return sdr(truth[name], with_length(soxr.resample(stem, song.rate, RATE), len(truth[name])))

    undivided = {"all vocals taken for the lead": score(LEAD, found[LEAD] + found[BACKING])}
    return {name: score(name, found[name]) for name in VOICES} | undivided


def one_voice(model: ModelInfo, track: Track) -> dict[str, float]:
    """How much of a lone singer goes to the backing stem."""
    song = recording(track)
    found = separate(song.mixture, song.rate, model, Options(stems=VOICES)).stems
    return {"backing over lead in dB": level_db(found[BACKING], found[LEAD])}


def sung_again(model: ModelInfo, track: Track, seed: int, kind: str) -> dict[str, float]:
    """The singer's vowels in one of the `PHRASES`, over the clip's own band."""
    song = load_track(track, RATE)
    assert song.target is not None and song.pitch is not None
    samples = np.arange(len(song.target))
    marks = samples[::HOP]
    take = vocal_effects.Phrase.as_sung(song.pitch.at(marks / RATE))
    held = PHRASES[kind](np.random.default_rng(seed), take, RATE / HOP)
    ratio = np.interp(samples, marks, held.hz / held.take(take.hz).clip(1))
    offsets = np.interp(samples, marks, held.frames * HOP - marks)
    note = vocal_effects.transpose(song.target, song.pitch.at(samples / RATE), ratio, RATE, offsets)
    score = sdr(note, separate(song.mixture - song.target + note, RATE, model).stems["vocals"])
    return {"SDR": score, "% lost": 100 * (score < LOST_DB)}


def main() -> None:
    """Print the figures of each set of recordings."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model")
    parser.add_argument("--separator", help="swap in one that comes with its weights")
    parser.add_argument("--split", choices=LABELLED, default="valid")
    parser.add_argument("--only", nargs="+", help="datasets, instrumentals, held or voices")
    arguments = parser.parse_args()
    source, separator, split = arguments.model, arguments.separator, arguments.split
    model = load_pair(separator, model=source) if separator else open_model(source)
    wanted = arguments.only or [*LABELLED[split], "instrumentals", "held", "voices"]
    for name in (name for name in LABELLED[split] if name in wanted):
        scores = evaluate(name, None, model, split=LABELLED[split][name])
        figures = ", ".join(f"{key} {value:.2f}" for key, value in scores["summary"].items())
        print(f"{name} ({len(scores['clips'])}): {figures}", flush=True)
    if "instrumentals" in wanted:
        tracks = [*tracks_of("debian_music", split), *tracks_of("bach10_solos", split)]
        tracks += [track for track in tracks_of("multitracks", split) if track.is_backing]
        print_means("Instrumentals", [instrumental(model, track) for track in tracks])
    if "held" in wanted:
        clips = tracks_of("mir1k", split)[::2]
        for kind in PHRASES:
            print_means(kind, [sung_again(model, c, seed, kind) for seed, c in enumerate(clips)])
    if "voices" in wanted and not (separator or source == "karaoke"):
        songs = tracks_of("multitracks", split)
        songs = [song for song in songs if set(VOICES) <= {stem.name for stem in song.stems}]
        print_means("Both kinds of voice", [lead_and_backing(model, song) for song in songs])
        print_means("One voice", [one_voice(model, c) for c in tracks_of("mir1k", split)[::4]])


if __name__ == "__main__":
    main()

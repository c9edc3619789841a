"""The model card's figures for one model.

    python recipes/benchmarks/vocals.py [--model FILE] [--separator spleeter] [--split test]

Choose between models on the default split, `valid`. Datasets are looked for in $MAJL_DATA.
"""

import argparse
from collections.abc import Sequence

import numpy as np
import soxr

from majl_plugins import Options, Track, load_exported, load_model, separate
from majl_plugins.audio.reader import read_channels, stored_format
from majl_plugins.core.arrays import Floats, rms
from majl_plugins.core.machine import reuse_freed_memory
from majl_plugins.core.model_info import MelodyInfo, ModelInfo
from majl_plugins.core.targets import BACKING, LEAD
from majl_plugins.data import vocal_effects
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.loading import load_track, with_length
from majl_plugins.data.splits import chosen_split
from majl_plugins.evaluation.scoring import format_scores, score_track, summarise
from majl_plugins.inference.exported import exported_path
from majl_plugins.inference.task import task_of
from majl_plugins.inference.voices import VOICES
from majl_plugins.plugins.registry import installed

LABELLED = {
    "valid": {"studio": "valid", "mir1k": "valid", "song_notes": "valid", "ssvd": "valid"},
    "test": {
        "studio": "test",
        "mir1k": "test",
        "medleydb": "all",
        "mirex05": "all",
        "adc2004": "all",
        "ssvd": "test",
    },
}
INSTRUMENTALS = ("debian_music", "bach10_solos")
INSTRUMENTAL_SECONDS = 60
VOICES_RATE, HOP = 16000, 320
# Under this SDR, the error has more than half of a held note's energy.
LOST_DB = 3


def level_db(audio: Floats, reference: Floats) -> float:
    """How much louder it is."""
    return float(20 * np.log10(max(rms(audio), 1e-12) / rms(reference)))


def score_instrumental(model: ModelInfo, track: Track) -> tuple[float, float]:
    """On its middle minute: the percentage of frames called voiced, and the vocals' level in dB."""
    rate, channels = stored_format(track.mixture_sources)
    audio = load_track(track, rate, channels).mixture
    audio = audio[max(len(audio) - INSTRUMENTAL_SECONDS * rate, 0) // 2 :]
    audio = audio[: INSTRUMENTAL_SECONDS * rate]
    result = separate(audio, rate, model)
    assert result.pitch is not None and result.vocals is not None
    return 100 * float(np.mean(result.pitch.frequencies > 0)), level_db(result.vocals, audio)


def report_instrumentals(model: ModelInfo, tracks: Sequence[Track], each: bool) -> None:
    """Print the mean and the worst."""
    scores = np.array([score_instrumental(model, track) for track in tracks])
    for track, (voiced, level) in zip(tracks if each else (), scores, strict=False):
        print(f"  {track.name}: {voiced:.1f}% voiced, {level:.1f} dB")
    print(
        f"{len(tracks)} instrumentals: {scores[:, 0].mean():.2f}% voiced in the mean, at most "
        f"{scores[:, 0].max():.1f}%; vocals at worst {scores[:, 1].max():.1f} dB"
    )


def score_voices(model: ModelInfo, track: Track) -> list[float]:
    """SDRs at 16 kHz in stereo: the lead, the backing, and all vocals taken for the lead."""
    rate, _ = stored_format(track.mixture_sources)
    found = separate(load_track(track, rate, 2).mixture, rate, model, Options(stems=VOICES)).stems
    lead, backing = (soxr.resample(found[name], rate, VOICES_RATE) for name in VOICES)
    truth = {stem.name: read_channels(stem.audio, VOICES_RATE, 2) for stem in track.stems}
    pairs = zip((LEAD, BACKING, LEAD), (lead, backing, lead + backing), strict=True)
    return [
        -level_db(truth[name] - with_length(estimate, len(truth[name])), truth[name])
        for name, estimate in pairs
    ]


def backing_of_one_voice(model: ModelInfo, track: Track) -> float:
    """The backing stem's level under the lead's, in dB."""
    rate, channels = stored_format(track.mixture_sources)
    song = load_track(track, rate, channels).mixture
    found = separate(song, rate, model, Options(stems=VOICES)).stems
    return level_db(found[BACKING], found[LEAD])


def report_voices(model: ModelInfo, split: str, each: bool) -> None:
    """On the multitracks that have both kinds of voice, and on every fourth clip of MIR-1K."""
    songs = getattr(open_dataset("multitracks", None, {}), split)
    songs = [song for song in songs if set(VOICES) <= {stem.name for stem in song.stems}]
    scores = [score_voices(model, song) for song in songs]
    rows = [(f"  {song.name}", own) for song, own in zip(songs, scores, strict=True) if each]
    rows += [(f"{len(songs)} multitracks", list(np.mean(scores, 0)))] if songs else []
    for title, (lead, backing, undivided) in rows:
        print(f"{title}: lead {lead:.2f} dB ({undivided:.2f} undivided), backing {backing:.2f} dB")
    clips = getattr(open_dataset("mir1k", None, {}), split)[::4]
    levels = [backing_of_one_voice(model, clip) for clip in clips]
    print(
        f"{len(clips)} clips of one voice: the backing is at {np.median(levels):.1f} dB in the "
        f"median, and {max(levels):.1f} dB at worst"
    )


def score_held_note(model: ModelInfo, track: Track, seed: int, frozen: bool) -> float:
    """The SDR of one of the singer's vowels, held throughout over the clip's own band."""
    song = load_track(track, VOICES_RATE)
    assert song.target is not None and song.pitch is not None
    samples, frame_rate = np.arange(len(song.target)), VOICES_RATE / HOP
    marks = samples[::HOP]
    take = vocal_effects.Phrase.as_sung(song.pitch.at(marks / VOICES_RATE))
    held = vocal_effects.sustained(np.random.default_rng(seed), take, frame_rate, True, frozen)
    ratio = np.interp(samples, marks, held.hz / held.take(take.hz).clip(1))
    offsets = np.interp(samples, marks, held.frames * HOP - marks)
    hz = song.pitch.at(samples / VOICES_RATE)
    note = vocal_effects.transpose(song.target, hz, ratio, VOICES_RATE, offsets)
    found = separate(song.mixture - song.target + note, VOICES_RATE, model).vocals
    assert found is not None
    return -level_db(note - found, note)


def report_held_notes(model: ModelInfo, split: str) -> None:
    """On every second clip of MIR-1K."""
    clips = getattr(open_dataset("mir1k", None, {}), split)[::2]
    for kind, frozen in {"wavering": False, "frozen": True}.items():
        scores = [score_held_note(model, clip, seed, frozen) for seed, clip in enumerate(clips)]
        lost = sum(score < LOST_DB for score in scores)
        print(f"{len(clips)} {kind} held notes: SDR {np.mean(scores):.2f} dB, {lost} lost")


def chosen_model(source: str | None, separator: str | None, in_torch: bool) -> ModelInfo:
    """In the runtime that `majl separate` would choose."""
    if exported_path(source) and not (separator or in_torch):
        return load_exported(source)
    model = load_model(source)
    if separator:
        model.separator = installed().create("separator", separator, {}).eval()
    return model


def main() -> None:
    """Print a line for each set of recordings."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model")
    parser.add_argument("--separator", help="swap in one that comes with its weights")
    parser.add_argument("--torch", action="store_true", help="not the ONNX copy of named weights")
    parser.add_argument("--split", choices=LABELLED, default="valid")
    parser.add_argument("--only", nargs="+", help="datasets, instrumentals, held or voices")
    parser.add_argument("--each", action="store_true", help="list the songs, but for MIR-1K's")
    arguments = parser.parse_args()
    reuse_freed_memory()
    model = chosen_model(arguments.model, arguments.separator, arguments.torch)
    wanted = arguments.only or [*LABELLED[arguments.split], "instrumentals", "held", "voices"]
    for name, split in LABELLED[arguments.split].items():
        if name in wanted:
            clips = [
                score_track(model, t) for t in chosen_split(open_dataset(name, None, {}), split)
            ]
            for clip in clips if arguments.each and name == "studio" else ():
                print(f"  {clip['name']}: {clip['sdr']:.2f} dB")
            summary = format_scores(summarise(model, clips), task_of(model).units)
            print(f"{name}, {split}, {len(clips)} clips: {summary}")
    if "instrumentals" in wanted:
        sets = [open_dataset(name, None, {}) for name in INSTRUMENTALS]
        tracks = [track for splits in sets for track in getattr(splits, arguments.split)]
        report_instrumentals(model, tracks, arguments.each)
    if "held" in wanted:
        report_held_notes(model, arguments.split)
    if "voices" in wanted and isinstance(model, MelodyInfo) and model.finds_lead:
        report_voices(model, arguments.split, arguments.each)


if __name__ == "__main__":
    main()

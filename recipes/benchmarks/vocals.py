"""The model card's figures for one model.

    python recipes/benchmarks/vocals.py [--model FILE] [--separator spleeter] [--split test]

Choose between models on the default split, `valid`. Datasets are looked for in $MAJL_DATA.
"""

import argparse
from collections.abc import Sequence

import numpy as np

from majl_plugins import Track, load_exported, load_model, separate
from majl_plugins.audio.reader import stored_format
from majl_plugins.core.arrays import rms
from majl_plugins.core.machine import reuse_freed_memory
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.loading import load_track
from majl_plugins.data.splits import chosen_split
from majl_plugins.evaluation.scoring import format_scores, score_track, summarise
from majl_plugins.inference.exported import exported_path
from majl_plugins.inference.task import task_of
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


def score_instrumental(model: ModelInfo, track: Track) -> tuple[float, float]:
    """On its middle minute: the percentage of frames called voiced, and the vocals' level in dB."""
    rate, channels = stored_format(track.mixture_sources)
    audio = load_track(track, rate, channels).mixture
    audio = audio[max(len(audio) - INSTRUMENTAL_SECONDS * rate, 0) // 2 :]
    audio = audio[: INSTRUMENTAL_SECONDS * rate]
    result = separate(audio, rate, model)
    assert result.pitch is not None and result.vocals is not None
    level = 20 * np.log10(max(rms(result.vocals), 1e-12) / rms(audio))
    return 100 * float(np.mean(result.pitch.frequencies > 0)), float(level)


def report_instrumentals(model: ModelInfo, tracks: Sequence[Track], each: bool) -> None:
    """Print the mean and the worst."""
    scores = np.array([score_instrumental(model, track) for track in tracks])
    for track, (voiced, level) in zip(tracks if each else (), scores, strict=False):
        print(f"  {track.name}: {voiced:.1f}% voiced, {level:.1f} dB")
    print(
        f"{len(tracks)} instrumentals: {scores[:, 0].mean():.2f}% voiced in the mean, at most "
        f"{scores[:, 0].max():.1f}%; vocals at worst {scores[:, 1].max():.1f} dB"
    )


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
    parser.add_argument("--only", nargs="+", help="some of the datasets, or instrumentals")
    parser.add_argument("--each", action="store_true", help="list Studio's songs and instrumentals")
    arguments = parser.parse_args()
    reuse_freed_memory()
    model = chosen_model(arguments.model, arguments.separator, arguments.torch)
    wanted = arguments.only or [*LABELLED[arguments.split], "instrumentals"]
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


if __name__ == "__main__":
    main()

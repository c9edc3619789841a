"""Precision and recall of `majl audit`, on errors planted in a fifth of MIR-1K's pitch labels.

python recipes/benchmarks/audit.py --split valid    # several cut-offs, to choose one
python recipes/benchmarks/audit.py --split test
"""

import argparse
from collections import Counter
from dataclasses import replace
from functools import partial

from majl_plugins import PitchCurve
from majl_plugins.cli.console import run_command
from majl_plugins.core.pitch_curve import hz_to_midi
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.splits import PlantedError, chosen_split, plant_errors, with_errors
from majl_plugins.models.model_file import load_cascade
from majl_plugins.tools.audit.findings import LEAST_SCORE, Stretch, audit_track, whole_file_problem

_SHARE = 0.2
_CUT_OFFS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)


def spoilt_files(labels: PitchCurve) -> dict[str, tuple[PitchCurve, str]]:
    """Whole-file faults, each with words that the right diagnosis holds."""
    times, hz = labels.times, labels.frequencies
    return {
        "0.1 s late": (replace(labels, times=times + 0.1), "s late"),
        "0.5 s early": (replace(labels, times=times - 0.5), "s early"),
        "in milliseconds": (replace(labels, times=times * 1000), "by 0.001"),
        "in MIDI numbers": (replace(labels, frequencies=hz_to_midi(hz)), "MIDI"),
        "an octave high": (replace(labels, frequencies=hz * 2), "semitones high"),
    }


def overlap(stretch: Stretch, error: PlantedError) -> float:
    """In seconds."""
    return max(min(stretch.end, error.end) - max(stretch.start, error.start), 0)


def measure(split: str, model: str | None, data_folder: str | None) -> int:
    """A stretch is right if half of it lies in planted errors, and finds each that it overlaps."""
    loaded = load_cascade(model, "this benchmark")
    tracks = chosen_split(open_dataset("mir1k", data_folder, {}), split)
    audited, files = [], Counter[str]()
    for track in tracks:
        found = audit_track(loaded, with_errors(track, _SHARE), least=0)
        assert track.pitch and found.estimate
        labels = track.pitch()
        audited.append((found.stretches, plant_errors(labels, _SHARE, track.name)[1]))
        files["with planted stretches, flagged whole"] += bool(found.problem)
        files["untouched, flagged whole"] += bool(whole_file_problem(labels, found.estimate))
        for name, (spoilt, words) in spoilt_files(labels).items():
            files[f"{name}, diagnosed"] += words in (
                whole_file_problem(spoilt, found.estimate) or ""
            )
    for cut_off in _CUT_OFFS if split == "valid" else (LEAST_SCORE,):
        right, recalled = [], dict[str, list[bool]](octave=[], shift=[])
        for stretches, errors in audited:
            kept = [stretch for stretch in stretches if stretch.score >= cut_off]
            right += [2 * sum(overlap(s, e) for e in errors) >= s.end - s.start for s in kept]
            for error in errors:
                recalled[error.kind].append(any(overlap(s, error) > 0 for s in kept))
        recalled["all"] = [*recalled["octave"], *recalled["shift"]]
        recalls = (f"{kind} {sum(v) / len(v):.1%} of {len(v)}" for kind, v in recalled.items())
        print(
            f"score from {cut_off}: precision {sum(right) / len(right):.1%} of {len(right)};",
            end=" ",
        )
        print("recall:", ", ".join(recalls))
    for name, count in files.items():
        print(f"files {name}: {count} of {len(tracks)}")
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("train", "valid", "test"), default="test")
    parser.add_argument("--model", help="default: the shipped weights")
    parser.add_argument("--data_folder")
    raise SystemExit(run_command(partial(measure, **vars(parser.parse_args()))))

"""Scoring a finished run: on its own held-out tracks, on harder forms of them, and on others."""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
import soxr

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import AudioSource, Track
from majl_plugins.data.datasets import beside, open_dataset
from majl_plugins.data.loading import load_track, with_length
from majl_plugins.data.splits import chosen_split
from majl_plugins.evaluation.scoring import score_dataset
from majl_plugins.models.model_file import load_model
from majl_plugins.storage.atomic import read_json
from majl_plugins.tools.study.results import MAIN, Result
from majl_plugins.tools.study.runs import Trial
from majl_plugins.training.run_folder.folder import MODEL

_QUIET_DB, _HARMONY_DB, _HIGH_SEMITONES = -8, -4, 7
HARD_CASES = ("quiet_voice", "harmony", "high_voice")


def hard_tracks(case: str, tracks: Sequence[Track], rate: int, folder: Path) -> list[Track]:
    """Each track with its voice changed, over its own accompaniment, as a file in `folder`."""
    made = []
    for index, track in enumerate(tracks):
        loaded = load_track(track, rate)
        other = load_track(tracks[(index + len(tracks) // 2) % len(tracks)], rate).target
        if loaded.target is None or loaded.pitch is None or other is None:
            raise MajlError(f"{case} needs held-out tracks that all have stems and pitch.")
        voice, speed = loaded.target, 1.0
        if case == "quiet_voice":
            voice = voice * 10 ** (_QUIET_DB / 20)
        elif case == "harmony":
            # Both voices are to be separated. The pitch to find is the louder one's.
            other = np.resize(other, len(voice))
            gain = 10 ** (_HARMONY_DB / 20) * voice.std() / max(float(other.std()), 1e-8)
            voice = voice + gain * other
        else:
            speed = 2 ** (_HIGH_SEMITONES / 12)
            voice = soxr.resample(voice, rate * speed, rate)
        backing = with_length(loaded.mixture - loaded.target, len(voice))
        path = folder / f"{case}-{index}.wav"
        soundfile.write(path, np.stack([backing, voice], 1), rate, "FLOAT")
        pitch = partial(PitchCurve, loaded.pitch.times / speed, loaded.pitch.frequencies * speed)
        stems = (AudioSource(path, channel=1),), (AudioSource(path, channel=0),)
        made.append(Track(track.name, target=stems[0], accompaniment=stems[1], pitch=pitch))
    return made


def tracks_named(name: str, split: str, trial: Trial, scratch: Path) -> Sequence[Track]:
    """The `main` tracks of a split, a hard case, or those of `DATASET` or `DATASET/SPLIT`."""
    settings = trial.recipe.settings
    if name == MAIN or name in HARD_CASES:
        corpus = trial.corpus()
        tracks = corpus.valid if split == "valid" else corpus.test
        if name == MAIN:
            return tracks
        tracks = hard_tracks(name, tracks, settings.sample_rate, scratch)
    else:
        dataset, _, own_split = name.partition("/")
        folder, wanted = beside(dataset, settings.data_folder), settings.named_targets
        splits = open_dataset(
            dataset, folder, {}, scratch, settings.instruments, wanted, earlier=trial.earlier
        )
        tracks = chosen_split(splits, own_split or split)
    require(tracks, f"also_score: '{name}' has no {split} tracks.")
    return tracks


def measure(trial: Trial, split: str, names: Sequence[str]) -> list[Result]:
    """Each stage's scores on each named set of tracks, on the run's device and in its precision."""
    hparams, options, results = trial.recipe, trial.recipe.options, []
    stages = sorted(path.parent for path in trial.folder.glob("stage*/scores.json"))
    with hparams.offering_classes(), tempfile.TemporaryDirectory(prefix="majl-study-") as scratch:
        for name in names:
            tracks = tracks_named(name, split, trial, Path(scratch))
            for stage in stages:
                model = load_model(stage / MODEL).to(options["device"])
                model.eval_precision = options["eval_precision"]
                scores = score_dataset(model, tracks, dataset=name)["summary"]
                steps = read_json(stage / "scores.json")["training"]["steps"]
                number = int(stage.name.removeprefix("stage"))
                results.append(Result(number, name, int(steps), scores))
    return results

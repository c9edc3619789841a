"""The tracks of a run, gathered from its datasets."""

import hashlib
import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import require
from majl_plugins.core.track import Splits, Track
from majl_plugins.data.datasets import GENERATED, beside, open_dataset
from majl_plugins.data.sampling import check_sampling
from majl_plugins.data.splits import hide_labels, keep_minutes, with_errors
from majl_plugins.evaluation.trained_tracks import song_key
from majl_plugins.training import distributed
from majl_plugins.training.config.settings import Settings

logger = logging.getLogger(__name__)

_DEBUG_TRACKS = 2


@dataclass(frozen=True)
class Corpus:
    """`withheld` has, by name, the whole tracks behind those whose labels were hidden."""

    train: Sequence[Track]
    valid: Sequence[Track]
    test: Sequence[Track]
    other_tests: Mapping[str, Sequence[Track]]
    withheld: Mapping[str, Track]
    note: str
    other_valid: Sequence[Track] = ()
    datasets: Mapping[str, str] = field(default_factory=dict)

    @property
    def instruments(self) -> list[str]:
        """Those of the training scores, in the order of their first appearance."""
        return list(dict.fromkeys(part.instrument for track in self.train for part in track.parts))

    @property
    def labelled(self) -> list[Track]:
        """The fully labelled tracks, and backing tracks."""
        return [track for track in self.train if not track.lacks_labels]

    @property
    def incomplete(self) -> list[Track]:
        """The tracks that lack a label."""
        return [track for track in self.train if track.lacks_labels]

    def fingerprint(self) -> str:
        """Changes with the tracks and their kinds of label, but not with their folder."""
        splits = (self.train, self.valid, self.test)
        listing = [[(t.name, t.has_stems, t.has_pitch) for t in tracks] for tracks in splits]
        digest = hashlib.sha256(ascii(listing).encode()).hexdigest()[:12]
        return f"{sum(map(len, splits))} tracks, {digest}"

    def shortened(self) -> "Corpus":
        """A few tracks of each kind, for a debug run."""
        others = {name: _few(tracks) for name, tracks in self.other_tests.items()}
        few: Any = {key: _few(vars(self)[key]) for key in ("train", "valid", "test", "other_valid")}
        return replace(self, other_tests=others, **few)


def gather_corpus(settings: Settings, earlier: bool = False) -> Corpus:
    """Open the main dataset and the extra ones, which add training tracks and test sets.

    A run that an `earlier` release began gets the splits that it began with.
    """
    read = partial(_open, settings, earlier)
    main = read(settings.dataset, settings.data_folder, settings.dataset_args)
    train, valid = _with_hidden_labels(settings, list(main.train)), main.valid
    pairs = zip(main.train, train, strict=True)
    withheld = {whole.name: whole for whole, hidden in pairs if hidden is not whole}
    datasets = {track.name: settings.dataset for track in train}
    if settings.labelled_minutes:
        # A name of their own lets `sampling` say how often they are drawn.
        datasets |= dict.fromkeys(withheld, "rest")
    train = [with_errors(track, settings.corrupted_share) for track in train]
    if name := settings.validate_on:
        valid = read(name, beside(name, settings.data_folder), {}).valid

    other_valid, other_tests = list[Track](), {}
    named = {"musdb18": settings.musdb18_folder, "mir_st500": settings.mir_st500_folder}
    for name, value in ({k: v for k, v in named.items() if v} | settings.extra_datasets).items():
        arguments = dict(value) if isinstance(value, Mapping) else {"folder": value and str(value)}
        folder = arguments.pop("folder", None) or beside(name, settings.data_folder)
        extra = read(name, folder, arguments)
        train += [replace(track, name=f"{name}/{track.name}") for track in extra.train]
        datasets |= {f"{name}/{track.name}": name for track in extra.train}
        other_valid += extra.valid
        if name not in GENERATED and not all(track.is_backing for track in extra.test):
            other_tests[name] = extra.test

    held_out = chain(valid, main.test, *other_tests.values(), () if earlier else other_valid)
    songs = {song_key(track.song) for track in held_out} - {""}
    if leaked := [track.name for track in train if song_key(track.song) in songs]:
        reason = "a validation or test set holds the same song"
        logger.warning("Left out of training, because %s: %s", reason, ", ".join(leaked))
    train = [track for track in train if song_key(track.song) not in songs]
    voices = {datasets[track.name] for track in train if not track.is_backing}
    backings = {datasets[track.name] for track in train if not track.is_solo}
    require(voices, f"The dataset '{settings.dataset}' has no tracks to train on.")
    roles = {"voices": voices, "solos": voices, "backings": backings, "leads": backings}
    check_sampling(settings.sampling, roles)
    for split, tracks in (("validation", valid), ("test", main.test)):
        if not tracks:
            logger.warning("The dataset '%s' has no %s tracks here.", settings.dataset, split)
    return Corpus(train, valid, main.test, other_tests, withheld, main.note, other_valid, datasets)


def _open(
    settings: Settings, earlier: bool, name: str, folder: str | None, arguments: dict[str, Any]
) -> Splits:
    output = Path(settings.output_folder)
    chosen = settings.instruments, settings.named_targets, name == settings.dataset
    opener = partial(open_dataset, name, folder, arguments, output, *chosen, earlier=earlier)
    # A dataset may write its files on first use, which only one process should do.
    opened: list[Splits] = []
    distributed.on_main(lambda: opened.append(opener()))
    return opened[0] if opened else opener()


def _with_hidden_labels(settings: Settings, train: list[Track]) -> list[Track]:
    if settings.labelled_singers:
        train = hide_labels(train, settings.labelled_singers)
    if settings.labelled_minutes:
        return keep_minutes(train, settings.labelled_minutes, settings.other_labels)
    require(settings.other_labels == Settings.other_labels, "other_labels needs labelled_minutes.")
    return train


def _few(tracks: Sequence[Track]) -> list[Track]:
    seen: Counter[object] = Counter()
    kept = []
    for track in tracks:
        kind = (track.name.rpartition("/")[0], track.target_name, track.has_stems, track.has_pitch)
        seen[kind] += 1
        if seen[kind] <= _DEBUG_TRACKS:
            kept.append(track)
    return kept

"""From a dataset's tracks with named stems to one track for each song and target."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from majl_plugins.core.errors import MajlError
from majl_plugins.core.targets import VOCALS, Target, is_voice, speaks_of_a_mix
from majl_plugins.core.track import AudioSource, Splits, Stem, Track
from majl_plugins.data.inventory import some_of
from majl_plugins.data.splits import each_track

logger = logging.getLogger(__name__)


def with_targets(
    splits: Splits, targets: Sequence[Target], dataset: str, *, is_sung: bool, is_main: bool
) -> Splits:
    """A dataset that `is_sung` has a voice for its unnamed target, and no voice in its backings.

    One that `is_main` has to know every target.
    """
    tracks = splits.tracks
    if not is_sung and len(targets) > 1 and any(t.has_stems and not t.stems for t in tracks):
        raise MajlError(
            f"The dataset '{dataset}' has one unnamed target. For several, its tracks need `stems`."
        )
    chosen = each_track(splits, lambda track: [_view(track, t, targets, is_sung) for t in targets])
    for target in targets:
        own = [track for track in chosen.tracks if track.target_name == target.name]
        is_known = any(track.has_stems or track.has_pitch for track in own)
        if is_main and not is_known and any(t.stems or t.has_stems or t.has_pitch for t in tracks):
            names = sorted({stem.name for track in tracks for stem in track.stems}) or [VOCALS]
            raise MajlError(
                f"The dataset '{dataset}' has no stem for the target '{target.name}'. Its stems "
                f"are {some_of(names)}. A pattern says which are meant: "
                f"targets: {{{target.name}: '*part of the name*'}}"
            )
        if target.pitch_range is None and any(
            stem.pitch for track in tracks for stem in stems_of(target, track.stems)
        ):
            logger.warning(
                "'%s' counts as having no pitch, so its pitch labels in '%s' are not used. "
                "Give it a range in pitch_ranges to learn them.",
                *(target.name, dataset),
            )
    return chosen


def stems_of(target: Target, stems: Sequence[Stem]) -> list[Stem]:
    """Those that make up the target."""
    return [s for s in stems if target.matches(s.name, s.audio[0].path.name if s.audio else "")]


def _view(track: Track, target: Target, targets: Sequence[Target], is_sung: bool) -> Track:
    is_chosen = track.target_name == target.name and not target.patterns
    if track.stems and not is_chosen:
        track = from_stems(track, target, targets)
    elif is_sung and not track.stems and not (is_voice(target.name) and target.pitch_range):
        track = _without_target(track)
    pitched = target.pitch_range is not None
    return replace(
        track,
        name=track.name if len(targets) == 1 else f"{track.name} ({target.name})",
        pitch=track.pitch if pitched else None,
        parts=() if track.stems else track.parts,
        target_name=target.name,
        pitched=pitched,
    )


def _without_target(track: Track) -> Track:
    """A voice alone can accompany the target. Anything else may hold it, unlabelled."""
    bare = replace(track, mixture=(), target=(), accompaniment=(), pitch=None, parts=())
    if track.is_solo:
        return replace(bare, accompaniment=track.target)
    return replace(bare, mixture=track.mixture_sources)


def from_stems(track: Track, target: Target, targets: Sequence[Target] = ()) -> Track:
    """With its target, accompaniment and pitch chosen from its named stems."""
    own = stems_of(target, track.stems)
    for other in (other for other in targets if other is not target):
        if both := [stem for stem in stems_of(other, own) if stem.audio]:
            raise MajlError(
                f"{both[0].audio[0].path}: fits both the targets '{target.name}' and "
                f"'{other.name}'. Give them patterns that tell the files apart."
            )
    audio, rest = _audio(own), _audio([stem for stem in track.stems if stem not in own])
    pitch = next((stem.pitch for stem in own if stem.pitch), None)
    is_difference = any(source.gain < 0 for source in (*audio, *rest))
    is_whole = set(track.mixture) <= {*audio, *rest} and not is_difference
    if is_whole and rest and (audio or not (pitch or _may_hide(target, track.stems))):
        return replace(track, mixture=(), target=audio, accompaniment=rest, pitch=pitch)
    mixture = track.mixture or audio + rest
    return replace(track, mixture=mixture, target=audio, accompaniment=(), pitch=pitch)


def _may_hide(target: Target, stems: Sequence[Stem]) -> bool:
    """Whether it may sound in what other stems leave, as a bass does in a voice's accompaniment."""
    names = [stem.name for stem in stems if stem.audio]
    return len(names) > 1 and any(map(speaks_of_a_mix, names)) and not is_voice(target.name)


def _audio(stems: Sequence[Stem]) -> tuple[AudioSource, ...]:
    return tuple(source for stem in stems for source in stem.audio)

"""`--stems`: which model gives each of the sources that a user names."""

from collections.abc import Mapping, Sequence
from typing import cast

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.model_info import OTHER, MelodyInfo, ModelInfo, SeveralInfo
from majl_plugins.core.targets import ACCOMPANIMENT, BACKING, LEAD, VOCALS
from majl_plugins.inference.exported import SHIPPED_STEMS, load_exported
from majl_plugins.inference.passes import in_passes
from majl_plugins.inference.shared_runs import OneSource

VOICES = (LEAD, BACKING)


def choose_stems(models: Sequence[MelodyInfo], names: Sequence[str]) -> ModelInfo:
    """A name is one of the models' targets, a part of their vocals, or a further stem of theirs.

    Any other comes from a shipped model. Beside all the rest, `other` is what they leave.
    """
    known = {model.target: model for model in models}
    finest = models[0].all_stems if models[0].all_stems != models[0].stems else ()
    offered = [name for name in finest if name not in known]
    is_complete = _leaves_only_other(names, known, offered)
    names = _as_spelt(names, (*SHIPPED_STEMS, *offered, *known, *([OTHER] if is_complete else [])))
    names = [name for name in names if not (is_complete and name == OTHER)]
    if further := [name for name in names if name in offered]:
        from majl_plugins.models.pairs import with_further_sources

        known |= with_further_sources(models[0], further)
    voices = [name for name in names if name in VOICES and name not in known]
    if not known.keys() & {*names, *([VOCALS] if voices else [])}:
        raise MajlError(
            f"The chosen model gives {', '.join([*known, *offered])}, and would go unused for "
            f"--stems {','.join(names)}."
        )
    if voices:
        if VOCALS in names:
            raise MajlError(
                f"{voices[0]} is a part of {VOCALS}, and stems cannot overlap. "
                f"Give --stems {','.join(VOICES)}, which add up to {VOCALS}."
            )
        known = _voices_of(known.get(VOCALS) or _shipped(VOCALS)) | known
    chosen = [known.get(name) or _shipped(name) for name in names]
    if len(chosen) > 1 and not all(model.stems for model in chosen):
        raise MajlError("--stems needs a model that separates, and this one only finds a pitch.")
    if len(chosen) == 1:
        return chosen[0]
    return SeveralInfo(chosen, OTHER if is_complete else ACCOMPANIMENT)


def _leaves_only_other(
    names: Sequence[str], known: Mapping[str, MelodyInfo], offered: Sequence[str]
) -> bool:
    """Whether `other` is named beside all of a separator's sources, or else the usual three."""
    named = {name.casefold() for name in names}
    named |= {VOCALS} if named >= {*VOICES} else set()
    usual = () if OTHER in offered else (VOCALS, "drums", "bass")
    needed = {name.casefold() for name in (*usual, *known, *offered)}
    return named >= needed | {OTHER} and not (OTHER in known and known[OTHER].gives_pitch)


def _as_spelt(names: Sequence[str], stems: Sequence[str]) -> list[str]:
    spellings = {name.casefold(): name for name in stems}
    if unknown := [name for name in names if name.casefold() not in spellings]:
        raise unknown_name("stem", unknown[0], spellings.values())
    return [spellings[name.casefold()] for name in names]


def _voices_of(model: MelodyInfo) -> dict[str, MelodyInfo]:
    """The pitch and the notes are the lead's."""
    if model.dividing_network is None:
        raise MajlError(
            f"The chosen model cannot divide its {VOCALS} into {' and '.join(VOICES)}. The shipped "
            "one can, and so can one that was trained with objective: lead_and_backing."
        )
    # To add up to the vocals, both have to come from the mid, or both from the side.
    both = in_passes(model.dividing_network, 1, model.listens_to_mid)
    lead, backing = OneSource(model, both, 0), OneSource(model, both, 1)
    lead.target, backing.target = VOICES
    lead.listens_to_mid = backing.listens_to_mid = backing.gives_pitch = False
    return {LEAD: lead, BACKING: backing}


def _shipped(stem: str) -> MelodyInfo:
    return cast(MelodyInfo, load_exported(SHIPPED_STEMS[stem]))

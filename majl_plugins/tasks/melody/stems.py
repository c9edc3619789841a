"""`--stems`: which model gives each of the sources that a user names."""

from collections.abc import Mapping, Sequence
from typing import cast

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.model_info import OTHER, MelodyInfo, ModelInfo, SeveralInfo
from majl_plugins.core.targets import ACCOMPANIMENT, VOCALS
from majl_plugins.inference.exported import SHIPPED_STEMS, load_exported
from majl_plugins.inference.voices import VOICES, OneVoice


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
        whole = _dividing_model(known, names, voices)
        known |= {name: OneVoice(whole, name) for name in voices}
    chosen = [known.get(name) or _shipped(name) for name in names]
    if len(chosen) > 1 and not all(model.stems for model in chosen):
        raise MajlError("--stems needs a model that separates, and this one only finds a pitch.")
    if len(chosen) == 1:
        return chosen[0]
    return SeveralInfo(chosen, OTHER if is_complete else ACCOMPANIMENT)


def _leaves_only_other(
    names: Sequence[str], known: Mapping[str, MelodyInfo], offered: Sequence[str]
) -> bool:
    """Whether `other` is named beside the vocals, the drums, the bass and all else there is."""
    named = {name.casefold() for name in names}
    named |= {VOCALS} if named >= {*VOICES} else set()
    needed = {name.casefold() for name in (VOCALS, "drums", "bass", OTHER, *known, *offered)}
    return named >= needed and not (OTHER in known and known[OTHER].gives_pitch)


def _as_spelt(names: Sequence[str], stems: Sequence[str]) -> list[str]:
    spellings = {name.casefold(): name for name in stems}
    if unknown := [name for name in names if name.casefold() not in spellings]:
        raise unknown_name("stem", unknown[0], spellings.values())
    return [spellings[name.casefold()] for name in names]


def _dividing_model(
    known: Mapping[str, MelodyInfo], names: Sequence[str], voices: Sequence[str]
) -> MelodyInfo:
    if VOCALS in names:
        raise MajlError(
            f"{voices[0]} is a part of {VOCALS}, and stems cannot overlap. "
            f"Give --stems {','.join(VOICES)}, which add up to {VOCALS}."
        )
    model = known.get(VOCALS) or _shipped(VOCALS)
    if not model.finds_lead:
        raise MajlError(
            f"The chosen model cannot divide its {VOCALS} into {' and '.join(VOICES)}. The shipped "
            "one can, and so can one that was trained with objective: lead_and_backing."
        )
    return model


def _shipped(stem: str) -> MelodyInfo:
    return cast(MelodyInfo, load_exported(SHIPPED_STEMS[stem]))

"""`--stems`: which model gives each of the sources that a user names."""

from collections.abc import Collection, Mapping, Sequence
from typing import cast

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.model_info import MelodyInfo, ModelInfo, SeveralInfo
from majl_plugins.core.targets import VOCALS
from majl_plugins.inference.exported import SHIPPED_STEMS, load_exported
from majl_plugins.inference.voices import VOICES, voices_of


def choose_stems(models: Sequence[MelodyInfo], names: Sequence[str]) -> ModelInfo:
    """A name is one of the models' targets, a part of their vocals, or a further stem of theirs.

    Any other comes from a shipped model.
    """
    known = {model.target: model for model in models}
    offered = _further_stems(models[0], known)
    names = _as_spelt(names, (*SHIPPED_STEMS, *offered, *known))
    if further := [name for name in names if name in offered]:
        from majl_plugins.models.further_stems import sharing_a_separator

        known |= sharing_a_separator(models[0], further)
    voices = [name for name in names if name in VOICES and name not in known]
    if not known.keys() & {*names, *([VOCALS] if voices else [])}:
        raise MajlError(
            f"The chosen model gives {', '.join([*known, *offered])}, and would go unused for "
            f"--stems {','.join(names)}."
        )
    if voices:
        known |= voices_of(_dividing_model(known, names, voices), voices)
    chosen = [known.get(name) or _shipped(name) for name in names]
    if len(chosen) > 1 and not all(model.stems for model in chosen):
        raise MajlError("--stems needs a model that separates, and this one only finds a pitch.")
    return chosen[0] if len(chosen) == 1 else SeveralInfo(chosen)


def _further_stems(model: MelodyInfo, known: Collection[str]) -> list[str]:
    last = [] if model.all_stems == model.stems else model.all_stems[-1:]
    return [*(name for name in model.all_stems[:-1] if name not in known), *last]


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

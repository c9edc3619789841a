"""`--stems`: which model gives each of the sources that a user names."""

from collections.abc import Sequence
from typing import cast

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.model_info import MelodyInfo, ModelInfo, SeveralInfo
from majl_plugins.inference.exported import SHIPPED_STEMS, load_exported


def choose_stems(models: Sequence[MelodyInfo], names: Sequence[str]) -> ModelInfo:
    """A name is one of the models' targets, a further stem of theirs, or a shipped model's."""
    known = {model.target: model for model in models}
    offered = [name for name in models[0].all_stems[:-1] if name not in known]
    if models[0].all_stems != models[0].stems:
        offered.append(models[0].all_stems[-1])
    spellings = {name.casefold(): name for name in (*SHIPPED_STEMS, *offered, *known)}
    if unknown := [name for name in names if name.casefold() not in spellings]:
        raise unknown_name("stem", unknown[0], spellings.values())
    names = [spellings[name.casefold()] for name in names]
    if further := [name for name in names if name in offered]:
        from majl_plugins.models.further_stems import sharing_a_separator

        known |= sharing_a_separator(models[0], further)
    if not known.keys() & set(names):
        raise MajlError(
            f"The chosen model gives {', '.join([*known, *offered])}, and would go unused for "
            f"--stems {','.join(names)}."
        )
    chosen = [
        known[name] if name in known else cast(MelodyInfo, load_exported(SHIPPED_STEMS[name]))
        for name in names
    ]
    if len(chosen) > 1 and not all(model.stems for model in chosen):
        raise MajlError("--stems needs a model that separates, and this one only finds a pitch.")
    return chosen[0] if len(chosen) == 1 else SeveralInfo(chosen)

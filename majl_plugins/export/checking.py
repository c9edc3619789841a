"""Comparing an export with its original, at lengths that it was not traced at."""

from typing import NamedTuple

import numpy as np

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model import Model
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.note_frames import BANDS, NoteListener
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.export.excerpts import generated_song
from majl_plugins.inference.chunks import LENGTH_STEP_FRAMES
from majl_plugins.inference.passes import rms
from majl_plugins.inference.torch_network import torch_network

_STEPS = (2, 5)
# In dB under the signal. At -25 dB, an error lowers an SDR of 9 dB by about 0.1 dB.
_WORST_DB = {False: -60.0, True: -25.0}


class Difference(NamedTuple):
    """How far an export is from its original, in dB: under the mixture, and under the logits."""

    target_db: float
    logits_db: float


def check_export(original: Model, exported: ModelInfo, is_8_bit: bool) -> Difference:
    """Raise unless the two agree."""
    assert exported.graph is not None
    rate, hop, _ = original.audio_format
    found = []
    for steps in _STEPS:
        samples = steps * LENGTH_STEP_FRAMES * hop
        song = generated_song(original, samples // rate + 1)[:, :samples]
        song = song / rms(song)
        target, logits = torch_network(original)(song)
        try:
            own_target, own_logits = exported.graph(song)
        except MajlError as error:
            raise MajlError(f"its graph only holds for one length of audio. {error}") from error
        logits = logits[: samples // hop + 1]
        found.append(
            (_error_db(own_target, target, song), _error_db(own_logits, logits, logits + 1e-3))
        )
    worst = Difference(*np.max(found, 0).tolist())
    if not np.max(worst) <= _WORST_DB[is_8_bit]:
        cause = (
            "Its values do not fit in 8 bits: omit --int8."
            if is_8_bit
            else "It may branch on its input's values or length, which a graph cannot follow."
        )
        raise MajlError(
            f"the export differs from the original by {np.max(worst):.0f} dB, and "
            f"{_WORST_DB[is_8_bit]:.0f} dB is allowed. {cause}"
        )
    return worst


def check_notes(original: NoteListener, exported: NoteListener) -> None:
    """The same for a note network."""
    rng = np.random.default_rng(0)
    voice = rng.normal(0, 10, (333, BANDS)), rng.normal(60, 5, 333), rng.random(333)
    for expected, own in zip(original.hear(*voice), exported.hear(*voice), strict=True):
        if not _error_db(own, expected, np.ones(1)) <= _WORST_DB[False]:
            raise MajlError("the exported note network differs from the original.")


def _error_db(own: Floats, expected: Floats, reference: Floats) -> float:
    if own.shape != expected.shape:
        raise MajlError(
            f"its graph only holds for one length of audio: it gave {own.shape} values in place "
            f"of {expected.shape}."
        )
    return float(20 * np.log10(rms(own - expected) / rms(reference))) if own.size else -np.inf

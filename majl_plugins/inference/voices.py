"""The lead and the backing vocals as two targets, for which one network runs only once."""

import hashlib
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from threading import Lock
from typing import Any

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.model_info import ArrayNetwork, AudioFormat, MelodyInfo
from majl_plugins.core.targets import BACKING, LEAD
from majl_plugins.inference.passes import in_passes

VOICES = (LEAD, BACKING)
# The two take turns, so only a song that is given up leaves more results than this waiting.
_MOST_WAITING = 48
_COPIED = (
    *("sample_rate", "hop", "grid", "note_rules", "note_network"),
    *("eval_precision", "swapped", "trained_on", "exported_from", "quantization"),
)


@dataclass
class _Run:
    turn: Lock = field(default_factory=Lock)
    result: tuple[Floats, Floats] | None = None


class _SharedRuns:
    """Divides a chunk for the first voice that asks, and keeps the result for the other."""

    def __init__(self, whole: MelodyInfo, is_shared: bool) -> None:
        self.whole, self._is_shared = whole, is_shared
        # Both voices have to come from the same pass, so the choice of one is made here.
        self._network = in_passes(whole.dividing_network(), 1, whole.listens_to_mid)
        self._waiting, self._lock = OrderedDict[bytes, _Run](), Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.whole, self._is_shared)

    def __call__(self, audio: Floats) -> tuple[Floats, Floats]:
        run = self._run_for(audio) if self._is_shared else _Run()
        with run.turn:
            run.result = run.result or self._network(audio)
        return run.result

    def _run_for(self, audio: Floats) -> _Run:
        digest = hashlib.sha256(np.ascontiguousarray(audio).data).digest()
        with self._lock:
            if digest in self._waiting:
                return self._waiting.pop(digest)
            if len(self._waiting) >= _MOST_WAITING:
                self._waiting.popitem(last=False)
            return self._waiting.setdefault(digest, _Run())


class _Voice(MelodyInfo):
    """One of the two. The model's pitch and notes are the lead's."""

    def __init__(self, runs: _SharedRuns, name: str) -> None:
        self._runs, self._whole, self.target = runs, runs.whole, name
        for attribute in _COPIED:
            setattr(self, attribute, getattr(runs.whole, attribute))
        self.gives_pitch = name == LEAD and runs.whole.gives_pitch
        self.graph = self._run if runs.whole.graph else None

    @property
    def audio_format(self) -> AudioFormat:
        return self._whole.audio_format

    @property
    def band_hz(self) -> float:
        return self._whole.band_hz

    @property
    def chunk_seconds(self) -> tuple[float, float]:
        return self._whole.chunk_seconds

    def fingerprint(self) -> str:
        return self._whole.fingerprint()

    def array_network(self) -> ArrayNetwork:
        return self._run

    def _run(self, audio: Floats) -> tuple[Floats, Floats]:
        voices, logits = self._runs(audio)
        return voices[VOICES.index(self.target)], logits


def voices_of(model: MelodyInfo, names: Sequence[str]) -> dict[str, MelodyInfo]:
    """A model for each of those `VOICES`, from one that `finds_lead`."""
    runs = _SharedRuns(model, is_shared=len(names) > 1)
    return {name: _Voice(runs, name) for name in names}

"""Running a trunk once on each chunk of a song, however many targets take a source from it."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from dataclasses import dataclass, field
from threading import Lock
from typing import Any, TypeVar

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.model_info import ArrayNetwork, AudioFormat, MelodyInfo, ModelInfo

_Model = TypeVar("_Model", bound=ModelInfo)
# A dataset adds up a song's stems in another order for each target, which rounds differently.
_ROUNDING = 1e-5
_GLANCE = 1009
_COPIED = (
    *("sample_rate", "hop", "target", "gives_pitch", "grid", "note_rules", "note_network"),
    *("graph", "eval_precision", "swapped", "trained_on", "exported_from", "quantization"),
    *("audio_format", "band_hz", "chunk_seconds", "listens_to_mid", "fingerprint"),
    *("batch_size", "runs_beside"),
)


class OneSource(MelodyInfo):
    """A model `like` another. Its target and logits are a `row` and some `bins` of a network's."""

    # The other model works these out. Here they are copied.
    audio_format: AudioFormat = AudioFormat(1, 1)
    band_hz: float = 0.0
    chunk_seconds: tuple[float, float] = (0.0, 0.0)
    listens_to_mid: bool = False
    batch_size: int = 1
    runs_beside: bool = False
    trunk: ArrayNetwork = NotImplemented

    def __init__(
        self, like: MelodyInfo, network: ArrayNetwork, row: int, bins: slice = slice(None)
    ) -> None:
        vars(self).update({name: getattr(like, name) for name in _COPIED})
        self.trunk, self._row, self._bins = network, row, bins

    def array_network(self) -> ArrayNetwork:
        """Its share of the network's output."""

        def network(audio: Floats) -> tuple[Floats, Floats]:
            sources, logits = self.run_trunk(audio, lambda: self.trunk(audio))
            return sources[:, self._row], logits[..., self._bins]

        return network


@dataclass(eq=False)
class _Run:
    audio: Floats
    readers: int
    turn: Lock = field(default_factory=Lock)
    result: Any = None


class SharedRuns:
    """Keeps each result until all the `models` have asked for it."""

    def __init__(self, models: Sequence[ModelInfo]) -> None:
        self.models = models
        self._waiting, self._lock = list[_Run](), Lock()

    def once(self, audio: Floats, compute: Callable[[], Any]) -> Any:
        """What `compute` gave for the first model that heard this audio."""
        with self._lock:
            run = next((run for run in self._waiting if _is_same(run.audio, audio)), None)
            if run is None:
                self._waiting.append(run := _Run(audio, len(self.models)))
            run.readers -= 1
            if not run.readers:
                self._waiting.remove(run)
        with run.turn:
            if run.result is None:
                run.result = compute()
        return run.result


def _is_same(first: Floats, second: Floats) -> bool:
    def agree(one: Floats, other: Floats) -> bool:
        return bool(np.abs(one - other).max() <= _ROUNDING * np.abs(one).max())

    glance = np.s_[..., ::_GLANCE]
    is_likely = first.shape == second.shape and agree(first[glance], second[glance])
    return is_likely and agree(first, second)


def sharing_runs(models: Sequence[_Model]) -> list[_Model]:
    """The models, for one song. Those with one `trunk` become copies that share its runs."""
    groups = defaultdict[Hashable, list[_Model]](list)
    for model in models:
        rate, hop, channels = model.audio_format
        # A separator that runs in turn has its chunks whatever the estimator's frames are.
        groups[model.trunk, rate, channels or 1, 0 if model.runs_in_turn else hop].append(model)
    copies = {}
    for group in (group for group in groups.values() if len(group) > 1):
        runs = SharedRuns(group)
        for model in group:
            copies[id(model)] = copy(model)
            copies[id(model)].shared_runs = runs
    return [copies.get(id(model), model) for model in models]

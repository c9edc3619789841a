"""Running a trunk once on each chunk of a song, however many targets take a source from it."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from threading import Lock
from typing import Any, TypeVar

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.model_info import ModelInfo

_Model = TypeVar("_Model", bound=ModelInfo)
# A dataset adds up a song's stems in another order for each target, which rounds differently.
_ROUNDING = 1e-5
_GLANCE = 1009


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
        groups[model.trunk, model.audio_format, model.runs_in_turn].append(model)
    copies = {}
    for group in (group for group in groups.values() if len(group) > 1):
        runs = SharedRuns(group)
        for model in group:
            # `copy.copy` would load an exported model from its file again.
            copies[id(model)] = object.__new__(type(model))
            vars(copies[id(model)]).update(vars(model), shared_runs=runs)
    return [copies.get(id(model), model) for model in models]

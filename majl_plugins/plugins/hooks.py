"""The pluggy hooks. Each returns a dict by name, and builds or fetches nothing."""

# mypy: disable-error-code=empty-body
from collections.abc import Callable, Mapping
from functools import partial
from pkgutil import resolve_name
from typing import Any

import pluggy

PROJECT = "majl"
Factory = Callable[..., Any]

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@hookspec
def majl_separators() -> dict[str, Factory]:
    """Factories called as `factory(**separator_args)`, returning a `Separator`."""


@hookspec
def majl_pitch_estimators() -> dict[str, Factory]:
    """Factories called as `factory(**estimator_args)`, returning a `PitchEstimator`."""


@hookspec
def majl_datasets() -> dict[str, Factory]:
    """Factories called as `factory(folder, **dataset_args)`, returning `Splits`."""


@hookspec
def majl_weightings() -> dict[str, Factory]:
    """Factories called as `factory(grid, **method_args)`, returning a `Weighting`."""


@hookspec
def majl_losses() -> dict[str, Factory]:
    """Factories called as `factory()`, returning a function of (estimate, target)."""


@hookspec
def majl_networks() -> dict[str, Factory]:
    """Factories called as `factory(**network_args)`, returning a whole model that is no cascade."""


@hookspec
def majl_objectives() -> dict[str, Factory]:
    """Factories called as `factory(model, **objective_args)`, returning an `Objective`."""


@hookspec
def majl_encoders() -> dict[str, Factory]:
    """Factories called as `factory(**encoder_args)`, returning an `Encoder`."""


@hookspec
def majl_tasks() -> dict[str, Factory]:
    """Factories called as `factory(model)`, returning the `Task` of a model's `task_name`."""


@hookspec
def majl_weights() -> dict[str, Any]:
    """`TrainedWeights`, whose names then work wherever a model file or a checkpoint does."""


class LazyFactory:
    """Stands for `<module>:<attribute>`, with some arguments preset."""

    def __init__(self, location: str, *fixed: Any, **preset: Any) -> None:
        self.location, self.fixed, self.preset = location, fixed, preset

    def load(self) -> Factory:
        """The real factory."""
        real: Factory = resolve_name(self.location)
        return partial(real, *self.fixed, **self.preset) if self.fixed or self.preset else real

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.load()(*args, **kwargs)


def offering(package: str, /, **places: str) -> Callable[[], Mapping[str, Factory]]:
    """A hook that offers each name's `<module>:<attribute>` in the package, and imports none."""
    return hookimpl(lambda: {name: LazyFactory(f"{package}.{at}") for name, at in places.items()})

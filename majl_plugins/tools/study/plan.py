"""A plan: the arms of a study, and how their settings are laid over a recipe."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import ConfigDict, with_config

from majl_plugins.core.errors import MajlError, refuse_unknown, require
from majl_plugins.core.quantities import Count, PositiveCount
from majl_plugins.training.config.layers import read_mapping
from majl_plugins.training.config.objects import tag_of, to_plain
from majl_plugins.training.config.settings import checked

_STAGE_ENDINGS = [f"_stage{number}" for number in range(1, 10)]


@with_config(ConfigDict(extra="forbid"))
@dataclass(frozen=True)
class Choice:
    """Some `arms` of another `plan`, whose file lies beside this one."""

    plan: str
    arms: list[str]


@dataclass(frozen=True)
class Directions:
    """The keys of an arm that are the study's, and no recipe's; see docs/evaluation.md."""

    recipe: str | None = None
    best_of: Choice | None = None
    last_stage: PositiveCount | None = None
    copies: list[str] = field(default_factory=list)


@with_config(ConfigDict(extra="forbid"))
@dataclass(frozen=True)
class Plan:
    """`arms` maps names to overrides, and `gains_over` a baseline to what is compared with it."""

    split: Literal["valid", "test"]
    seeds: list[Count]
    arms: dict[str, dict[str, Any]]
    shared: dict[str, Any] = field(default_factory=dict)
    also_score: list[str] = field(default_factory=list)
    gains_over: dict[str, list[str]] = field(default_factory=dict)
    scores: list[str] = field(default_factory=list)


def read_plan(path: Path) -> Plan:
    """The file's content, checked as far as it can be without a recipe."""
    document = read_mapping(path)
    try:
        plan: Plan = checked(Plan, document)
        require(plan.arms and plan.seeds, "a plan needs at least one arm and one seed.")
        rows = [name + stage for name in plan.arms for stage in ("", *_STAGE_ENDINGS)]
        for baseline, others in plan.gains_over.items():
            refuse_unknown("arm", [baseline, *others], rows)
        for name, arm in plan.arms.items():
            # It becomes part of a folder's name.
            is_plain = name.replace("-", "_").replace(".", "0").isidentifier()
            require(is_plain, f"the name {name!r} must be letters, digits and _.")
            own = {"seed", "output_folder"} & {*arm, *plan.shared}
            require(not own, f"the study sets each run's {' and '.join(sorted(own))} itself.")
    except MajlError as error:
        raise MajlError(f"{path}: {error}") from error
    return plan


def split_arm(arm: Mapping[str, Any]) -> tuple[Directions, dict[str, Any]]:
    """What an arm tells the study, and what it changes in the recipe."""
    own = {key: arm[key] for key in Directions.__annotations__ if key in arm}
    return checked(Directions, own), {key: arm[key] for key in arm if key not in own}


def merged(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Overrides, each layer on top of those before, as flags lie on top of a recipe.

    A mapping adds to a mapping, and anything else replaces. A layer that names another method,
    network or dataset than those before also drops the arguments that they gave it.
    """
    result: dict[str, Any] = {}
    for layer in layers:
        for key in layer.keys() & result.keys():
            if to_plain(layer[key]) != to_plain(result[key]):
                result.pop(f"{key}_args", None)
        for key, value in layer.items():
            if isinstance(result.get(key), dict) and isinstance(value, dict) and not tag_of(value):
                result[key].update(value)
            else:
                result[key] = deepcopy(value)
    return result

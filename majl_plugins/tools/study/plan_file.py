"""The YAML file of `majl study --plan`; see docs/evaluation.md."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import ConfigDict, with_config

from majl_plugins.core.errors import MajlError, refuse_unknown
from majl_plugins.core.quantities import Count
from majl_plugins.tools.study.plan import check_arm_name
from majl_plugins.training.config.layers import read_mapping
from majl_plugins.training.config.settings import checked


@with_config(ConfigDict(extra="forbid"))
@dataclass(frozen=True)
class Choice:
    """An arm's `best_of`: some `arms` of another `plan`, whose file lies beside this one."""

    plan: str
    arms: list[str]


@with_config(ConfigDict(extra="forbid"))
@dataclass(frozen=True)
class PlanFile:
    """`arms` maps names to overrides, and `gains_over` a baseline to what is compared with it."""

    split: Literal["valid", "test"]
    seeds: list[Count]
    arms: dict[str, dict[str, Any]]
    shared: dict[str, Any] = field(default_factory=dict)
    also_score: list[str] = field(default_factory=list)
    gains_over: dict[str, list[str]] = field(default_factory=dict)


def read_plan(path: Path) -> PlanFile:
    """The file's content, checked as far as it can be without a recipe."""
    document = read_mapping(path)
    try:
        plan: PlanFile = checked(PlanFile, document)
        if not plan.arms or not plan.seeds:
            raise MajlError("a plan needs at least one arm and one seed.")
        rows = [name + stage for name in plan.arms for stage in ("", "_stage1", "_stage2")]
        for baseline, others in plan.gains_over.items():
            refuse_unknown("arm", [baseline, *others], rows)
    except MajlError as error:
        raise MajlError(f"{path}: {error}") from error
    for name in plan.arms:
        check_arm_name(name, path)
    return plan


def merged(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    """Overrides on top of others. As on the command line, a mapping adds to a mapping."""
    both = {
        key: {**below[key], **value}
        for key, value in above.items()
        if isinstance(value, Mapping) and isinstance(below.get(key), Mapping)
    }
    return {**below, **above, **both}

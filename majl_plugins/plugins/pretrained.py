"""Starting either half of a model from trained weights."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from majl_plugins.core.errors import MajlError
from majl_plugins.core.joint import JointModel, ModelSpec
from majl_plugins.plugins.building import build_model
from majl_plugins.plugins.model_file import SHIPPED_MODEL, load_model


def start_model(
    spec: ModelSpec, separator_from: str | None, estimator_from: str | None
) -> JointModel:
    return build_model(spec)

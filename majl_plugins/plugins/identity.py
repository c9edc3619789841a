"""Telling one model from another by its settings and its weights."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, cast

from majl_plugins.core.model_info import ModelInfo
from majl_plugins.io.fingerprint import fingerprint_bytes

if TYPE_CHECKING:
    from majl_plugins.core.model import Model


def model_fingerprint(model: ModelInfo) -> str:
    """An exported model counts as the one that it was made from."""
    return model.exported_from or fingerprint_bytes(_model_bytes(cast("Model", model)))


def _model_bytes(model: "Model") -> Iterator[bytes]:
    import torch

    described = asdict(model.spec) if model.spec else [type(m).__name__ for m in model.modules()]
    yield json.dumps(described, sort_keys=True, default=str).encode()
    for name, value in sorted(model.state_dict().items()):
        yield name.encode()
        if isinstance(value, torch.Tensor):
            yield value.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes()

"""SpeechBrain's run options, with defaults that suit the machine."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from speechbrain.utils.run_opts import RunOptions

from majl_plugins.core.devices import choose_device
from majl_plugins.core.errors import MajlError, unknown_name

_DEFAULTS = RunOptions().as_dict()
NAMES = set(_DEFAULTS) - {"param_file", "overridden_args"}
_PRECISIONS = ("auto", "fp32", "bf16", "fp16")


def complete_run_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the device, DDP backend and checkpoint interval."""
    for key, value in given.items():
        default = _DEFAULTS[key]
        if isinstance(default, int | float) and not (isinstance(value, int | float) and value >= 0):
            wanted = "true or false" if isinstance(default, bool) else "a number from 0"
            raise MajlError(f"{key} must be {wanted}, not {value!r}.")
    options = {
        "precision": "auto",
        "ckpt_interval_minutes": 2,
        "nonfinite_patience": 50,
        "grad_accumulation_factor": 1,
        # Weighting modules rest during a warm-up, and some adapted networks have idle layers.
        "find_unused_parameters": True,
        **given,
    }
    device = choose_device(options.get("device"))
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    options["device"] = str(device)
    options.setdefault("distributed_backend", "nccl" if device.type == "cuda" else "gloo")
    if options["precision"] not in _PRECISIONS:
        raise unknown_name("precision", str(options["precision"]), _PRECISIONS)
    if options["precision"] == "fp16" and device.type == "cpu":
        raise MajlError("fp16 needs a GPU. On a CPU, use --precision bf16.")
    if not isinstance(factor := options["grad_accumulation_factor"], int) or factor < 1:
        raise MajlError(f"grad_accumulation_factor must be a whole number from 1, not {factor}.")
    if options.get("ckpt_interval_steps"):
        options["ckpt_interval_minutes"] = 0
    return options

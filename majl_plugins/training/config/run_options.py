"""SpeechBrain's run options, with defaults that suit the machine. Each works, or is refused."""

import os
import sys
from collections.abc import Mapping
from typing import Any, Literal

import torch
from speechbrain.utils.run_opts import RunOptions

from majl_plugins.core.errors import require
from majl_plugins.core.quantities import Amount, Count, PositiveCount, Text
from majl_plugins.nn.devices import choose_device
from majl_plugins.nn.placement import check_precision
from majl_plugins.training.config.settings import checked

_DEFAULTS = RunOptions().as_dict()
NAMES: set[str] = set(_DEFAULTS) - {"param_file", "overridden_args"}
_PRECISIONS = ("precision", "eval_precision")
_TYPES: dict[str, Any] = {
    **{key: Literal[True, False, 0, 1] for key in NAMES if isinstance(_DEFAULTS[key], bool)},
    **dict.fromkeys(("debug_batches", "debug_epochs", "profile_warmup"), Count),
    **dict.fromkeys(("nonfinite_patience", "ckpt_interval_steps"), Count),
    **dict.fromkeys(("grad_accumulation_factor", "profile_steps"), PositiveCount),
    **dict.fromkeys(("max_grad_norm", "ckpt_interval_minutes"), Amount),
    "optimizer_step_limit": Count | None,
    "device": Text | None,
    "distributed_backend": Literal["nccl", "gloo", "mpi"],
    **dict.fromkeys(_PRECISIONS, Literal["auto", "fp32", "bf16", "fp16"]),
    "tqdm_barcolor": dict[Literal["train", "valid", "test"], str],
}
_NO_DATA_PARALLEL = "Start one process for each GPU with torchrun."
# Refused unless they have SpeechBrain's default, which asks for nothing.
_UNSUPPORTED = {
    **{key: "Train without it." for key in sorted(NAMES) if key.startswith(("jit", "compile"))},
    **dict.fromkeys(("data_parallel_backend", "data_parallel_count"), _NO_DATA_PARALLEL),
    "log_config": "The log goes to log.txt; add a train_logger for more.",
}
_OLDER_PRECISION_FLAGS = {"auto_mix_prec": "fp16", "bfloat16_mix_prec": "bf16"}


def complete_run_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options, and fill in the device, precisions, backend and checkpoint interval."""
    for key, advice in _UNSUPPORTED.items():
        is_asked = given.get(key, _DEFAULTS[key]) != _DEFAULTS[key]
        require(not is_asked, f"{key} is not supported. {advice}")
    problem = "skip_nonfinite_grads cannot be turned off: such a step ruins the weights."
    require(given.get("skip_nonfinite_grads", True), problem)
    problem = "distributed_launch starts no processes. Start the command with torchrun."
    require("LOCAL_RANK" in os.environ or not given.get("distributed_launch"), problem)
    options = {
        "precision": "auto",
        "noprogressbar": not sys.stderr.isatty(),
        "ckpt_interval_minutes": 2,
        "nonfinite_patience": 50,
        "grad_accumulation_factor": 1,
        # Weighting modules rest during a warm-up, and some adapted networks have idle layers.
        "find_unused_parameters": True,
        **{key: checked(_TYPES.get(key, Any), value, key) for key, value in given.items()},
    }
    for flag, precision in _OLDER_PRECISION_FLAGS.items():
        if options.pop(flag, False):
            options["precision"] = precision
    device = choose_device(options.get("device"))
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    options["device"] = str(device)
    # PyTorch for Windows has no NCCL.
    has_nccl = device.type == "cuda" and torch.distributed.is_nccl_available()
    options.setdefault("distributed_backend", "nccl" if has_nccl else "gloo")
    # On a CPU it stays `auto`, so that a recipe's scores match those of earlier releases.
    is_exact = options["precision"] == "fp32" and device.type != "cpu"
    options.setdefault("eval_precision", "fp32" if is_exact else "auto")
    for key in _PRECISIONS:
        check_precision(options[key], device)
    if options.get("ckpt_interval_steps"):
        options["ckpt_interval_minutes"] = 0
    options["tqdm_barcolor"] = _DEFAULTS["tqdm_barcolor"] | options.get("tqdm_barcolor", {})
    return options

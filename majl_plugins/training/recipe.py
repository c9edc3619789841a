"""The entry point of every recipe."""

import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from majl_plugins.core.devices import reuse_freed_memory
from majl_plugins.core.errors import MISMATCH_ADVICE, MajlError
from majl_plugins.core.joint import JointModel
from majl_plugins.io.atomic import write_bytes

try:
    import speechbrain
except (ImportError, OSError, RuntimeError) as error:
    raise MajlError(f"SpeechBrain failed to import: {error}\n{MISMATCH_ADVICE}") from error
from torch import distributed

from majl_plugins.training import ranks, run_folder, run_options
from majl_plugins.training.corpus import Corpus, gather_corpus
from majl_plugins.training.hparams import Hparams, load_hparams
from majl_plugins.training.settings import Settings
from majl_plugins.training.stages import Run, build_objective

# A run may go on under other values of these: they say where and how fast, not what.
_FREE_SETTINGS = (
    "output_folder",
    "data_folder",
    "musdb18_folder",
    "mir_st500_folder",
    "num_workers",
)
_BINDING_OPTIONS = ("debug", "grad_accumulation_factor", "max_grad_norm", "optimizer_step_limit")


def train(hparams: str | os.PathLike[str], **overrides: Any) -> dict[str, Any]:
    """Run a YAML file's recipe, or resume it, and return the content of `results.json`.

    `overrides` are YAML keys and SpeechBrain's run options.
    """
    loaded = load_hparams(os.fspath(hparams), overrides, run_options.NAMES)
    options = run_options.complete_run_options(loaded.run_options)
    reuse_freed_memory()
    owns_group = not distributed.is_initialized()
    if owns_group:
        speechbrain.utils.distributed.ddp_init_group(options)
    try:
        return _run(loaded, options)
    finally:
        if owns_group and distributed.is_initialized():
            distributed.destroy_process_group()


def _run(hparams: Hparams, options: dict[str, Any]) -> dict[str, Any]:
    settings, folder = hparams.settings, Path(hparams.settings.output_folder)
    grid = _rehearse(settings).grid
    with run_folder.occupy(folder):
        corpus = gather_corpus(settings)
        identity = _identity(hparams, options, corpus)
        ranks.on_main(lambda: run_folder.refuse_other_run(folder, identity))
        corpus.check(settings.sample_rate, grid)
        run = Run(settings, options, corpus.shortened() if options.get("debug") else corpus)
        if settings.teacher or "stage1" not in run.stages:
            run.teacher()
        ranks.on_main(lambda: run_folder.record_run(folder, identity))
        ranks.on_main(lambda: write_bytes(folder / "hyperparams.yaml", hparams.text.encode()))
        return run.execute()


def _rehearse(settings: Settings) -> JointModel:
    """Build all that training will, so that a bad setting stops the run before data is read."""
    objective = build_objective(settings)
    try:
        optimizer = settings.opt_class(list(objective.parameters()))
        for group in optimizer.param_groups:
            group["lr"] *= float(settings.lr_schedule(0, 0, 0.0))
    except (TypeError, ValueError) as error:
        raise MajlError(f"The optimizer or its schedule cannot be built: {error}") from error
    return objective.model


def _identity(hparams: Hparams, options: dict[str, Any], corpus: Corpus) -> dict[str, Any]:
    """What must stay the same for a run to count as resumed."""
    values = {item.name: getattr(hparams.settings, item.name) for item in fields(hparams.settings)}
    for key in ("opt_class", "lr_schedule", "method_args", "dataset_args", "extra_datasets"):
        values[key] = hparams.plain.get(key)
    augmentation = asdict(values.pop("augmentation"))
    return {
        **{key: value for key, value in values.items() if key not in _FREE_SETTINGS},
        **{f"augmentation.{key}": value for key, value in augmentation.items()},
        **{key: options.get(key) or None for key in _BINDING_OPTIONS},
        "data": corpus.fingerprint(),
    }

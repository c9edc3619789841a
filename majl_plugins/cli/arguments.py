"""Arguments that several subcommands take."""

import argparse
import os
from typing import Any

from majl_plugins.core.errors import MajlError
from majl_plugins.core.machine import WORKER_VARIABLE, reuse_freed_memory
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.inference.exported import exported_path, first_model, load_exported
from majl_plugins.inference.options import Options

_HALVES = {"separator": "mel_roformer, htdemucs_ft", "estimator": "crepe, fcpe, swiftf0"}


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--model`, `--device` and `--precision`."""
    add = parser.add_argument
    models = "a model file, an ONNX export, hf://OWNER/REPO, or a name such as bass or piano"
    add("--model", metavar="FILE", help=f"{models} (default: the shipped weights)")
    add("--device", help="cpu, cuda:1, mps, ..., or auto for any GPU (PyTorch's default)")
    auto = "default: auto, which is bf16 where the model and the device suit it, and else fp32"
    add("--precision", choices=("auto", "fp32", "bf16", "fp16"), default="auto", help=auto)


def add_runner_arguments(parser: argparse.ArgumentParser) -> None:
    """Add all that `chosen_model` reads."""
    add_model_arguments(parser)
    add, stems = parser.add_argument, "such as lead_vocals or vocals,drums,bass,other"
    add("--runtime", choices=("onnx", "torch"), help="default: onnx, if there is an export")
    add("--stems", metavar="NAMES", default="", help=f"{stems} (default: the model's own)")
    add_half_arguments(parser)


def add_targets_argument(parser: argparse.ArgumentParser) -> None:
    """Add `--targets`, as the recipe key of that name."""
    parser.add_argument(
        "--targets",
        type=lambda text: yaml_mapping(text) if ":" in text else text.strip("[]"),
        metavar="YAML",
        help="names such as bass,vocals, or patterns of files such as \"{bass: '*bass*'}\"",
    )


def add_half_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that replace either half of the model. They are `load_pair`'s arguments."""
    add = parser.add_argument_group("pretrained halves (`majl plugins` lists them)").add_argument
    for half, names in _HALVES.items():
        add(f"--{half}", metavar="NAME", help=f"replace the model's {half}: {names}, ...")
        add(f"--{half}-weights", metavar="FILE", help="its weights, in place of the published ones")
        add(f"--{half}-args", type=yaml_mapping, metavar="YAML", help="its arguments, as a mapping")
    add("--separator-config", metavar="FILE", help="the YAML file that came with RoFormer weights")


def add_dataset_arguments(parser: argparse.ArgumentParser, split: str) -> None:
    """Add the dataset, its folder, `--split` with that default, and `--dataset-args`."""
    add = parser.add_argument
    add("dataset", help="mir1k, medleydb, musdb18, mirex05, custom, ... (see `majl plugins`)")
    add("data_folder", nargs="?", help="by default looked for in $MAJL_DATA and data/")
    splits = "train", "valid", "test", "all"
    add("--split", choices=splits, default=split, help=f"default: {split}")
    add("--dataset-args", type=yaml_mapping, metavar="YAML", help="such as '{split: random}'")


def chosen_model(arguments: argparse.Namespace) -> ModelInfo:
    """The model that those arguments name, in the runtime that suits them."""
    source = arguments.model or first_model(Options(stems=arguments.stems).stems)
    needs = [name for name, value in _halves(arguments).items() if value]
    if arguments.device not in (None, "cpu"):
        needs.append("device")
    if arguments.precision != "auto":
        needs.append("precision")
    if arguments.runtime == "onnx" and needs:
        raise MajlError(f"--{needs[0].replace('_', '-')} needs PyTorch: omit --runtime onnx.")
    suits_onnx = not needs and exported_path(source) is not None
    if (arguments.runtime or ("onnx" if suits_onnx else "torch")) == "onnx":
        reuse_freed_memory(across_threads=True)
        return load_exported(source)
    return chosen_torch_model(argparse.Namespace(**vars(arguments) | {"model": source}))


def chosen_torch_model(arguments: argparse.Namespace) -> Any:
    """That model in PyTorch, on its device. The processes of `--jobs` take the GPUs in turn."""
    import torch

    from majl_plugins.models.pairs import load_pair
    from majl_plugins.nn import devices
    from majl_plugins.nn.placement import check_precision

    reuse_freed_memory()
    device = devices.choose_device(arguments.device)
    if str(device) == "cuda" and (worker := os.environ.get(WORKER_VARIABLE, "")).isdecimal():
        device = devices.choose_device(f"cuda:{int(worker) % torch.cuda.device_count()}")
    check_precision(arguments.precision, device)
    model = load_pair(model=arguments.model, **_halves(arguments))
    model.eval_precision = arguments.precision
    with devices.explaining_memory(devices.general_memory_advice):
        return model.to(device)


def _halves(arguments: argparse.Namespace) -> dict[str, Any]:
    return {key: value for key, value in vars(arguments).items() if key.startswith((*_HALVES,))}


def yaml_mapping(text: str) -> dict[str, Any]:
    """An argument type: `{key: value, ...}`."""
    from majl_plugins.storage.yaml_files import parse_yaml

    try:
        return dict(parse_yaml(text, "the value"))
    except (MajlError, TypeError, ValueError) as error:
        raise argparse.ArgumentTypeError("expected a mapping such as '{key: value}'") from error

"""Arguments that several subcommands take."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from majl_plugins.core.joint import JointModel


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--model` and `--device`."""
    parser.add_argument(
        "--model", metavar="FILE", help="a model file (default: the shipped weights)"
    )
    parser.add_argument("--device", help="cpu, cuda, cuda:1, ... (default: a GPU if there is one)")


def chosen_model(arguments: argparse.Namespace) -> "JointModel":
    """The model that those arguments name, on its device."""
    from majl_plugins.core.devices import choose_device, reuse_freed_memory
    from majl_plugins.plugins.model_file import load_model

    reuse_freed_memory()
    return load_model(arguments.model).to(choose_device(arguments.device))


def yaml_mapping(text: str) -> dict[str, Any]:
    """An argument type: `{key: value, ...}`."""
    import yaml

    try:
        return dict(yaml.safe_load(text))
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise argparse.ArgumentTypeError("expected a mapping such as '{key: value}'") from error

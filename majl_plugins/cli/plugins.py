"""`majl plugins`."""

import argparse
from typing import Any

from majl_plugins.cli.arguments import yaml_mapping
from majl_plugins.core.errors import unknown_name
from majl_plugins.core.machine import reuse_freed_memory
from majl_plugins.plugins.registry import HOOKS, WEIGHTS, installed


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = "List what is registered, where it came from, and what failed to load."
    parser.add_argument("--check", metavar="NAME", help="test a separator, estimator or weighting")
    parser.add_argument(
        "--args", type=yaml_mapping, metavar="YAML", help="its arguments, such as '{width: 8}'"
    )


def run(arguments: argparse.Namespace) -> int:
    """List the plugins, or check one."""
    if arguments.check:
        return _check(arguments.check, arguments.args or {})
    factories = dict(installed().entries)
    weights = {name: rivals[0] for name, rivals in factories.pop(WEIGHTS).items()}
    for kind, entries in factories.items():
        print(HOOKS[kind].removeprefix("majl_").replace("_", " ").capitalize())
        for name, rivals in sorted(entries.items()):
            is_trained = name in weights and weights[name].offer.kind == kind
            state = f"; {weights.pop(name).offer.describe()}" if is_trained else ""
            print(f"  {name:<28} {', '.join(entry.origin for entry in rivals)}{state}")
    print("Weights")
    for name, entry in sorted(weights.items()):
        print(f"  {name:<28} {entry.origin}; {entry.offer.kind}, {entry.offer.describe()}")
    if installed().problems:
        print("Problems", *installed().problems, sep="\n  ")
    return 0


def _check(name: str, arguments: dict[str, Any]) -> int:
    from majl_plugins.models.checks import CHECKED_KINDS, run_checks
    from majl_plugins.models.pretrained import own_weights

    reuse_freed_memory()
    entries, failures = installed().entries, 0
    kinds = [kind for kind in CHECKED_KINDS if name in entries[kind]]
    if not kinds:
        names = {known for kind in CHECKED_KINDS for known in entries[kind]}
        raise unknown_name("separator, pitch estimator or weighting", name, names)
    for kind in kinds:
        if weights := own_weights(kind, name):
            weights.check_installed(f"The {kind} '{name}'")
        print(f"The {kind} '{name}'")
        for check, outcome, reason in run_checks(kind, name, arguments):
            line = f"  {outcome:<6} {check}"
            print(f"{line}: {reason}" if reason else line, flush=True)
            failures += outcome == "FAILED"
    return int(failures > 0)

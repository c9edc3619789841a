"""What the scripts in this folder share: their command line, their runs and their output."""

import argparse
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from majl_plugins.cli.console import run_command
from majl_plugins.core.errors import MajlError
from majl_plugins.models.model_file import load_model
from majl_plugins.nn.devices import choose_device
from majl_plugins.storage.atomic import write_json
from majl_plugins.training.config.hparams import parse_overrides
from majl_plugins.training.recipe import run_recipe_file

Rows = dict[str, dict[str, float]]


@dataclass(frozen=True)
class TableRuns:
    """The runs behind a table, each in a folder of `output`. All get the user's `overrides`."""

    output: Path
    size: str
    overrides: Mapping[str, Any]
    notes: set[str] = field(default_factory=set)

    def preset(self, name: str) -> str:
        """The packaged recipe of that name, at the chosen size."""
        return f"paper/{name}" if self.size == "paper" else name

    def settings(self, own: Mapping[str, Any]) -> dict[str, Any]:
        """The overrides together with a row's `own` settings, which they may not change."""
        merged = dict(self.overrides)
        for key, value in own.items():
            given = merged.get(key)
            if key not in merged:
                merged[key] = value
            elif isinstance(given, dict) and isinstance(value, dict) and not given.keys() & value:
                merged[key] = {**given, **value}
            else:
                raise MajlError(f"--{key} cannot be changed: the table sets it to {value}.")
        return merged

    def train(self, name: str, recipe: str, own: Mapping[str, Any], **how: Any) -> dict[str, Any]:
        """Train or resume the run `name` by `run_recipe_file`, which also gets `how`."""
        settings = self.settings({**own, "output_folder": str(self.output / name)})
        results = run_recipe_file(recipe, settings, **how)
        if "note" in results:
            self.notes.add(results["note"])
        return results

    def model(self, name: str) -> Any:
        """The model of a run or of one of its stages, on the device that trained it."""
        return load_model(self.output / name).to(choose_device(self.overrides.get("device")))

    def report(self, name: str, rows: Rows) -> None:
        """Write `<name>.json`, and print it as Markdown."""
        notes = sorted(self.notes)
        write_json(self.output / f"{name}.json", {"rows": rows, "notes": notes})
        fullest_first = sorted(rows.values(), key=len, reverse=True)
        heads = list(dict.fromkeys(head for row in fullest_first for head in row))
        print(f"\n| {name} | {' | '.join(heads)} |\n" + "|---" * (1 + len(heads)) + "|")
        for title, row in rows.items():
            cells = (f"{row[head]:.2f}" if head in row else "" for head in heads)
            print(f"| {title} | {' | '.join(cells)} |")
        print("", *notes, sep="\n")


def columns(title: str, scores: Mapping[str, float], names: Sequence[str]) -> dict[str, float]:
    """Those of the named scores that there are, each under `title`."""
    return {f"{title} {name}".strip(): scores[name] for name in names if name in scores}


def table_parser(description: str | None, rows: Collection[str] = ()) -> argparse.ArgumentParser:
    """With the flags that every script has, and `--rows` if there is a choice of them."""
    parser = argparse.ArgumentParser(
        description=description,
        epilog="Any other --key value goes to every run, as for `majl train`.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--size", choices=("paper", "cpu"), default="paper", help="the presets; default: paper")
    add("-o", "--output", type=Path, metavar="DIR", help="default: results/papers/SCRIPT-SIZE")
    if rows:
        add("--rows", nargs="+", choices=rows, default=list(rows), help="default: all")
    return parser


def make_table(make: Callable[..., None], parser: argparse.ArgumentParser) -> int:
    """Call `make` with the runs and the script's own flags, and return the exit code."""
    known, rest = parser.parse_known_args()
    flags = vars(known)
    size = flags.pop("size")
    output = flags.pop("output") or Path("results/papers", f"{Path(sys.argv[0]).stem}-{size}")

    def command() -> int:
        overrides = parse_overrides(rest)
        if folders := [key for key in overrides if key.endswith("_folder")]:
            raise MajlError(
                f"--{folders[0]} is not for a table, which has several runs and datasets. Datasets "
                "are looked for in $MAJL_DATA and data/, and -o names the output folder."
            )
        make(TableRuns(output, size, overrides), **flags)
        return 0

    return run_command(command)

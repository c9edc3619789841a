"""`majl study`."""

from pathlib import Path
from typing import Any

from majl_plugins.cli.console import show_usage, warnings_shown
from majl_plugins.core.errors import MajlError, require

USAGE = """usage: majl study HPARAMS.yaml --plan PLAN.yaml [--key value ...]

Train the variants of a recipe that a plan names, over several seeds, and compare them.
hparams/study.yaml is sized for a CPU. Any key of `majl train` can follow, and these:

  --plan FILE           the arms to run and compare; recipes/mir1k/plans/ has examples
  --seeds '[1, 2, 3]'   in place of the plan's seeds
  --arms '[a, b]'       only these arms
  --records FOLDER      where the table of results is kept; a run found there is not repeated
  --jobs N              runs at a time; one for each core is quickest on a CPU
  --overwrite           replace edited summaries and figures, which are otherwise set aside

A stopped study resumes when it is started again."""


def run(words: list[str]) -> int:
    """Run the study, and print its tables."""
    if (code := show_usage(words, USAGE)) is not None:
        return code
    from majl_plugins.tools.study.study import Study
    from majl_plugins.training.config.hparams import parse_overrides

    overrides, options = parse_overrides(words[1:]), dict[str, Any]()
    require("seed" not in overrides, "A study takes --seeds, such as --seeds '[1, 2, 3]'.")
    require(
        "plan" in overrides,
        "A study needs --plan FILE, which names its arms. docs/evaluation.md shows one, and "
        "recipes/mir1k/plans/parts.yaml has the paper's comparisons.",
    )
    for key, kind in (("seeds", int), ("arms", str)):
        if key in overrides:
            options[key] = _listed(key, overrides.pop(key), kind)
    for key in ("plan", "records"):
        if key in overrides:
            require(overrides[key] is not True, f"--{key} needs a path after it.")
            options[key] = Path(str(overrides.pop(key))).expanduser()
    jobs = options["jobs"] = overrides.pop("jobs", 1)
    overwrite = options["overwrite"] = overrides.pop("overwrite", False)
    require(type(jobs) is int and jobs > 0, f"--jobs must be a whole number from 1, not {jobs!r}.")
    require(type(overwrite) is bool, f"--overwrite takes no value, but has {overwrite!r}.")
    study = Study(options.pop("plan"), words[0], overrides, **options)
    # Every arm reads the dataset, and would repeat its warnings.
    with warnings_shown(once=True):
        print(study.run())
    return 0


def _listed(key: str, value: Any, kind: type) -> list[Any]:
    items = value if isinstance(value, list) else [value]
    if not items or not all(isinstance(item, kind) for item in items):
        example = "[1, 2, 3]" if kind is int else "[naive, dwhs]"
        raise MajlError(f"--{key} must be a list such as '{example}', not {value!r}.")
    return list(map(kind, items))

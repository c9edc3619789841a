"""`majl study`."""

import sys
from pathlib import Path
from typing import Any

from majl_plugins.cli.arguments import check_hparams_early
from majl_plugins.cli.console import show_usage, warnings_shown
from majl_plugins.core.errors import MajlError, require

USAGE = """usage: majl study HPARAMS.yaml [--key value ...]

Train several variants of a recipe over several seeds, and compare them.
hparams/study.yaml is sized for a CPU. Any key of `majl train` can follow, and these:

  --plan FILE           the arms to run and compare; recipes/mir1k/plans/ has examples
  --variants FILE       a plan's arms alone, which are scored on validation data
  --parts '[methods]'   with neither file, any of the paper's comparisons: methods,
                        few_labels, wrong_labels, thresholds (default: all)
  --seeds '[1, 2, 3]'   each arm runs once for each seed
  --arms '[a, b]'       only these arms
  --records FOLDER      where the table of results is kept; a run found there is not repeated
  --jobs N              runs at a time; one for each core is quickest on a CPU
  --overwrite           also replace summaries and figures that no study wrote

A stopped study resumes when it is started again."""


def run(words: list[str]) -> int:
    """Run the study, and print its tables."""
    if (code := show_usage(words, USAGE)) is not None:
        return code
    check_hparams_early(words[0])
    from majl_plugins.tools.study.parts import PARTS, run_parts, run_variants
    from majl_plugins.tools.study.study import Request, run_plan
    from majl_plugins.training.config.hparams import parse_overrides

    overrides, options = parse_overrides(words[1:]), dict[str, Any]()
    require("seed" not in overrides, "A study takes --seeds, such as --seeds '[1, 2, 3]'.")
    for key, kind in (("seeds", int), ("parts", str), ("arms", str)):
        if key in overrides:
            options[key] = _listed(key, overrides.pop(key), kind)
    for key in ("variants", "plan", "records"):
        if key in overrides:
            require(overrides[key] is not True, f"--{key} needs a path after it.")
            options[key] = Path(str(overrides.pop(key))).expanduser()
    plan, variants, parts = (options.pop(key, None) for key in ("plan", "variants", "parts"))
    require(
        not (plan and (variants or parts)),
        "--plan names its own arms, so it takes neither --variants nor --parts.",
    )
    jobs, overwrite = overrides.pop("jobs", 1), overrides.pop("overwrite", False)
    require(type(jobs) is int and jobs > 0, f"--jobs must be a whole number from 1, not {jobs!r}.")
    require(type(overwrite) is bool, f"--overwrite takes no value, but has {overwrite!r}.")
    if variants and parts:
        print("warning: --parts has no effect beside --variants.", file=sys.stderr)
    request = Request(words[0], overrides, jobs=jobs, overwrite=overwrite, **options)
    # Every arm reads the dataset, and would repeat its warnings.
    with warnings_shown(once=True):
        if plan:
            print(run_plan(request, plan))
        elif variants:
            print(run_variants(request, variants))
        else:
            print(run_parts(request, parts or PARTS))
    return 0


def _listed(key: str, value: Any, kind: type) -> list[Any]:
    items = value if isinstance(value, list) else [value]
    if not items or not all(isinstance(item, kind) for item in items):
        example = "[1, 2, 3]" if kind is int else "[methods, few_labels]"
        raise MajlError(f"--{key} must be a list such as '{example}', not {value!r}.")
    return list(dict.fromkeys(map(kind, items)))

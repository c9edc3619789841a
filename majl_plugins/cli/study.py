"""`majl study`."""

from pathlib import Path
from typing import Any

from majl_plugins.cli.arguments import check_hparams_early
from majl_plugins.cli.console import show_usage
from majl_plugins.core.errors import MajlError

USAGE = """usage: majl study HPARAMS.yaml [--key value ...]

Compare pipeline, naive and DWHS training, and MAJL's two stages, at equal steps.
hparams/study.yaml is sized for a CPU. Any key of `majl train` can follow, and these:

  --seeds '[1, 2, 3]'   each arm runs once for each seed
  --parts '[methods]'   any of methods, few_labels, wrong_labels, thresholds (default: all)
  --variants FILE       instead, try the overrides that FILE names, on validation data only
  --plan FILE           instead, run and compare the arms of a plan, such as those in
                        recipes/mir1k/plans/
  --records FOLDER      where a plan keeps each run's results; a run found there is not repeated
  --jobs N              runs at a time; one for each core is quickest on a CPU

A stopped study resumes when it is started again."""


def run(words: list[str]) -> int:
    """Run the study, and print its tables."""
    if (code := show_usage(words, USAGE)) is not None:
        return code
    check_hparams_early(words[0])
    from majl_plugins.tools.study.study import run_study
    from majl_plugins.training.config.hparams import parse_overrides

    overrides, options = parse_overrides(words[1:]), dict[str, Any]()
    if "seed" in overrides:
        raise MajlError("A study takes --seeds, such as --seeds '[1, 2, 3]'.")
    for key, kind in (("seeds", int), ("parts", str)):
        if key in overrides:
            options[key] = _listed(key, overrides.pop(key), kind)
    for key in ("variants", "plan", "records"):
        if key in overrides:
            options[key] = Path(str(overrides.pop(key)))
    if "plan" in options and options.keys() & {"variants", "parts"}:
        raise MajlError("--plan names its own arms, so it takes neither --variants nor --parts.")
    if "records" in options and "plan" not in options:
        raise MajlError("--records needs --plan.")
    jobs = overrides.pop("jobs", 1)
    if type(jobs) is not int or jobs < 1:
        raise MajlError(f"--jobs must be a whole number from 1, not {jobs!r}.")
    print(run_study(words[0], overrides, jobs=jobs, **options))
    return 0


def _listed(key: str, value: Any, kind: type) -> list[Any]:
    items = value if isinstance(value, list) else [value]
    if not items or not all(isinstance(item, kind) for item in items):
        example = "[1, 2, 3]" if kind is int else "[methods, few_labels]"
        raise MajlError(f"--{key} must be a list such as '{example}', not {value!r}.")
    return list(dict.fromkeys(map(kind, items)))

"""Reading YAML within limits on its size, with any fault as one line."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import yaml

from majl_plugins.core.errors import MajlError, require
from majl_plugins.storage.text import read_text

MAX_BYTES = 1 << 20
MAX_VALUES = 20_000
MAX_DEPTH = 32
_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def read_yaml(path: Path, *, strict: bool = True) -> Any:
    """A file of plain data. `strict` is as in `read_text`."""
    return parse_yaml(read_text(path, strict=strict, limit=MAX_BYTES), path)


def parse_yaml(text: str, origin: object) -> Any:
    """Plain data; `origin` starts any message."""
    return _load(lambda: yaml.load(text, _SAFE_LOADER), yaml.parse(text, _SAFE_LOADER), origin)


def parse_tagged_yaml(text: str, origin: object) -> Any:
    """HyperPyYAML's dialect, with its tags kept and nothing built."""
    from ruamel.yaml import YAML

    return _load(lambda: YAML().load(text), YAML().parse(text), origin)


def _load(load: Callable[[], Any], events: Iterable[Any], origin: object) -> Any:
    try:
        _check_size(events)
        return load()
    except MajlError as error:
        raise MajlError(f"{origin}: {error}") from error
    except Exception as error:
        # A value that does not suit its tag, such as an empty !!float, raises any kind of error.
        mark = getattr(error, "problem_mark", None)
        problem = " ".join(str(getattr(error, "problem", None) or error).split())[:200]
        place = f" at line {mark.line + 1}" if mark else ""
        raise MajlError(f"{origin}: not valid YAML{place}: {problem}") from error


def _check_size(events: Iterable[Any]) -> None:
    """Deep nesting overflows a loader's stack, and a few aliases can stand for billions."""
    count, within = 0.0, dict[str, float]()
    # For each open level: its anchor, the count before it, and an entry's weight. A key is half.
    levels = [("", 0.0, 1.0)]
    for event in events:
        kind = type(event).__name__.removesuffix("Event")
        if kind in ("Scalar", "Alias", "SequenceStart", "MappingStart"):
            count += levels[-1][2] + (within.get(event.anchor, 0) if kind == "Alias" else 0)
        if kind in ("SequenceStart", "MappingStart"):
            within[event.anchor] = MAX_VALUES  # An alias within its own anchor has no end.
            levels.append((event.anchor, count, 0.5 if kind == "MappingStart" else 1))
        elif kind in ("SequenceEnd", "MappingEnd"):
            anchor, before, _ = levels.pop()
            within[anchor] = count - before
        require(
            len(levels) - 1 <= MAX_DEPTH, f"nested deeper than the limit of {MAX_DEPTH} levels."
        )
        require(count <= MAX_VALUES, f"holds more than the limit of {MAX_VALUES:,} values.")

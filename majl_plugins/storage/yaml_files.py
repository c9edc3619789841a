"""Reading YAML within limits on its size, with any fault as one line."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any

import yaml

from majl_plugins.core.errors import MajlError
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
    with _faults_of(origin):
        _check_events(yaml.parse(text, _SAFE_LOADER))
        return _within_size(yaml.load(text, _SAFE_LOADER))


def parse_tagged_yaml(text: str, origin: object) -> Any:
    """HyperPyYAML's dialect, with its tags kept and nothing built."""
    from ruamel.yaml import YAML

    with _faults_of(origin):
        _check_events(YAML().parse(text))
        return _within_size(YAML().load(text))


@contextmanager
def _faults_of(origin: object) -> Iterator[None]:
    try:
        yield
    except MajlError as error:
        raise MajlError(f"{origin}: {error}") from error
    except Exception as error:
        # A value that does not suit its tag, such as an empty !!float, raises any kind of error.
        mark = getattr(error, "problem_mark", None)
        problem = " ".join(str(getattr(error, "problem", None) or error).split())[:200]
        place = f" at line {mark.line + 1}" if mark else ""
        raise MajlError(f"{origin}: not valid YAML{place}: {problem}") from error


def _check_events(events: Iterable[Any]) -> None:
    """A loader recurses once for each level, and the one in C crashes when it runs out of stack."""
    kinds = (type(event).__name__ for event in events)
    depths = accumulate(("Start" in kind) - ("End" in kind) for kind in kinds)
    for count, depth in enumerate(depths, 1):
        # The stream and the document are two levels.
        if depth > MAX_DEPTH + 2:
            raise MajlError(f"nested deeper than the limit of {MAX_DEPTH} levels.")
        if count > 3 * MAX_VALUES:
            raise MajlError(f"holds more than the limit of {MAX_VALUES:,} values.")


def _within_size(document: Any) -> Any:
    """A few lines of aliases can stand for billions of values."""
    values = [document]
    for value in values:
        if isinstance(value, Mapping | list):
            values += value.values() if isinstance(value, Mapping) else value
        if len(values) > MAX_VALUES:
            raise MajlError(f"holds more than the limit of {MAX_VALUES:,} values, with aliases.")
    return document

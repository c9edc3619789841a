"""Limits on YAML, checked before anything is built from it.

A few lines of aliases or references can stand for billions of values, and parsers recurse once for
each level of nesting. Their event streams do neither, so the checks read those.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from majl_plugins.core.errors import MajlError
from majl_plugins.labels.text_table import read_text

MAX_BYTES = 1 << 20
MAX_VALUES = 20_000
MAX_DEPTH = 32
_CHARACTERS_PER_VALUE = 100
# A value that does not suit its tag, such as an empty !!float, escapes the parsers as any of these.
_TAG_ERRORS = (AssertionError, AttributeError, LookupError, TypeError, ValueError)
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_REFERENCE = re.compile(r"<([^<>\[.]++)[^<>]*+>")
_POWER = re.compile(r"\*\*(?!\s*\(?-?\d{0,2}(\.\d*)?\)?\s*($|[-+/)]|\*(?!\*)))")


def read_yaml(path: Path, *, strict: bool = True) -> Any:
    """A file of plain data. `strict` is as in `read_text`."""
    return parse_yaml(read_text(path, strict=strict, limit=MAX_BYTES), path)


def parse_yaml(text: str, origin: object) -> Any:
    """Plain data; `origin` starts any message."""
    try:
        check_events(yaml.parse(text, _LOADER), origin)
        return yaml.load(text, _LOADER)
    except (yaml.YAMLError, *_TAG_ERRORS) as error:
        raise not_yaml(origin, error) from error


def parse_tagged_yaml(text: str, origin: object) -> Any:
    """HyperPyYAML's dialect, with its tags kept and nothing built."""
    from ruamel.yaml import YAML, YAMLError

    try:
        check_events(YAML().parse(text), origin)
        return YAML().load(text)
    except (YAMLError, *_TAG_ERRORS) as error:
        raise not_yaml(origin, error) from error


def not_yaml(origin: object, error: Exception) -> MajlError:
    """A parser's message, which spans several lines, as one."""
    mark = getattr(error, "problem_mark", None)
    problem = " ".join(str(getattr(error, "problem", None) or error).split())[:200]
    place = f" at line {mark.line + 1}" if mark else ""
    return MajlError(f"{origin}: not valid YAML{place}: {problem}")


def check_events(events: Iterable[Any], origin: object) -> None:
    """Refuse PyYAML's or ruamel's events if they stand for too much, with aliases written out."""
    anchored: dict[str, tuple[int, int]] = {}
    # For each open collection: its anchor, the values before it, and its deepest level so far.
    stack: list[list[Any]] = [[None, 0, 0]]
    values = 0
    for event in events:
        kind, depth = type(event).__name__, len(stack) - 1
        if kind == "ScalarEvent":
            size = 1 + len(event.value) // _CHARACTERS_PER_VALUE
            values, anchored[event.anchor] = values + size, (size, 0)
        elif kind == "AliasEvent":
            if any(anchor == event.anchor for anchor, _, _ in stack):
                raise MajlError(f"{origin}: the alias *{event.anchor} stands inside itself.")
            size, height = anchored.get(event.anchor, (1, 0))
            values, depth = values + size, depth + height
        elif kind in ("SequenceStartEvent", "MappingStartEvent"):
            stack.append([event.anchor, values, 0])
            values, depth = values + 1, depth + 1
        elif kind in ("SequenceEndEvent", "MappingEndEvent"):
            anchor, before, depth = stack.pop()
            anchored[anchor] = values - before, depth - (len(stack) - 1)
        stack[-1][2] = max(stack[-1][2], depth)
        _check_size(origin, values, depth)


def check_file(path: Path, includers: tuple[Path, ...] = ()) -> None:
    """Refuse a HyperPyYAML file that is past a limit."""
    check_references(read_text(path, limit=MAX_BYTES), path, (*includers, path.resolve()))


def check_references(text: str, origin: object, includers: tuple[Path, ...] = ()) -> None:
    """Limit what HyperPyYAML's `!ref`, `!copy` and `!include` expand to, as for aliases."""
    from ruamel.yaml import YAML, YAMLError

    try:
        check_events(YAML().parse(text), origin)
        root = YAML().compose(text)
    except YAMLError as error:
        raise not_yaml(origin, error) from error
    if getattr(root, "id", None) != "mapping":
        return
    nodes = {str(key.value): node for key, node in root.value}
    sizes: dict[str, int] = {}

    def written_out(name: str, chain: tuple[str, ...]) -> int:
        if name in nodes and name not in sizes:
            _check_size(origin, 0, len(chain))
            size, named = _survey(nodes[name], origin, includers)
            chain = (*chain, name)
            back = [other for other in named if other in chain]
            if back and all(nodes[link].id == "scalar" for link in chain[chain.index(back[0]) :]):
                raise MajlError(f"{origin}: <{back[0]}> refers to itself.")
            size += sum(written_out(other, chain) for other in named if other not in chain)
            # One entry of a mapping may refer to another, which at most doubles it each time.
            sizes[name] = size * 2 ** min(len(back), 8)
            _check_size(origin, sizes[name], 0)
        return sizes.get(name, 0)

    _check_size(origin, sum(written_out(name, ()) for name in nodes), 0)


def _survey(node: Any, origin: object, includers: tuple[Path, ...]) -> tuple[int, list[str]]:
    """The count of a node's values, and the keys that it refers to."""
    tag, size, named = str(node.tag), 1, list[str]()
    if tag.startswith("!include:"):
        path = Path(tag.removeprefix("!include:"))
        if path.resolve() in includers or len(includers) > MAX_DEPTH:
            raise MajlError(f"{origin}: {path} includes itself.")
        check_file(path, includers)
    if node.id == "scalar":
        if tag not in ("!ref", "!copy"):
            return size + len(node.value) // _CHARACTERS_PER_VALUE, named
        if "/" not in node.value and _POWER.search(_REFERENCE.sub("1", node.value)):
            raise MajlError(f"{origin}: a power in !ref needs a plain exponent below 100.")
        return size, _REFERENCE.findall(node.value)
    for child in node.value:
        count, more = _survey(child[1] if node.id == "mapping" else child, origin, includers)
        size += count
        named += more
    return size, named


def _check_size(origin: object, values: int, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise MajlError(f"{origin}: nested deeper than the limit of {MAX_DEPTH} levels.")
    if values > MAX_VALUES:
        raise MajlError(
            f"{origin}: holds more than the limit of {MAX_VALUES:,} values, "
            "once its aliases and references are written out."
        )

"""YAML with its tags kept and nothing built, and a recipe's objects as names and arguments.

`separator: !new:my.Net {width: 8}` means the same as `separator: my.Net` with
`separator_args: {width: 8}`. So each stage can build the model anew from the seed, and a model
file can describe it in plain data.
"""

import importlib
import inspect
import io
import pydoc
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedBase

from majl_plugins.core.errors import MajlError, require
from majl_plugins.plugins.registry import OBJECT_TAGS, dotted_name, installed

# The run itself gives these kinds their first argument: the pitch grid, or the model.
_TAKE_FIRST_ARGUMENT = ("weighting", "objective")
_CALLS = (*OBJECT_TAGS, "!apply:")
Classes = dict[str, Callable[..., Any]]


def dump(document: Any) -> str:
    """A YAML document as text."""
    stream = io.StringIO()
    YAML().dump(document, stream)
    return stream.getvalue()


def tag_of(node: Any) -> str:
    """Such as `!new:my.Net`, or empty."""
    return getattr(getattr(node, "tag", None), "value", None) or ""


def tagged(tag: str, content: Any) -> Any:
    """A node with that tag, around a mapping, a list or text."""
    return YAML().load(f"{tag}\n{dump(content)}")


def map_items(node: Any, change: Callable[[Any], Any]) -> Any:
    """A mapping or a list without its tag, and with each item changed. Any other node stays."""
    if isinstance(node, Mapping):
        return {key: change(item) for key, item in node.items()}
    return list(map(change, node)) if isinstance(node, list | tuple) else node


def to_plain(node: Any) -> Any:
    """JSON data in which a tag such as `!new:` is a key of its own."""
    value = map_items(node, to_plain)
    if isinstance(value, dict):
        value = {str(key): item for key, item in value.items()}
    elif not isinstance(value, list | str | int | float | None):
        value = str(value)
    return {tag_of(node): value} if tag_of(node) else value


def from_plain(value: Any) -> Any:
    """The reverse of `to_plain`."""
    node = map_items(value, from_plain)
    is_tag = isinstance(node, dict) and len(node) == 1 and next(iter(node)).startswith("!")
    return tagged(*node.popitem()) if is_tag else node


def from_python(value: Any, key: str) -> Any:
    """An override as YAML, in which a run is recorded. A class or function becomes `!name:`."""
    if value is None or isinstance(value, str | int | float | CommentedBase) or tag_of(value):
        return value
    if isinstance(value, PathLike):
        return fspath(value)
    if isinstance(value, Mapping | list | tuple):
        return map_items(value, lambda item: from_python(item, key))
    is_partial = isinstance(value, partial) and not value.args
    factory, arguments = (value.func, value.keywords) if is_partial else (value, {})
    # torch.optim hides its modules, so SGD is only found under a shorter name than its own.
    *modules, last = dotted_name(factory).split(".")
    names = (".".join([*modules[:count], last]) for count in range(len(modules), 0, -1))
    name = next((name for name in names if pydoc.locate(name) is factory), None)
    if name is None:
        raise MajlError(
            f"{key}: this {type(value).__name__} cannot be written in YAML. Give a class or "
            "function from the top level of a module, or functools.partial of one with keywords."
        )
    return tagged(f"!name:{name}", from_python(arguments, key))


@contextmanager
def importing_from(folders: Iterable[Path]) -> Iterator[None]:
    """Let YAML name modules in these folders. Installed packages come first."""
    added = [name for name in dict.fromkeys(map(str, folders)) if name not in sys.path]
    sys.path.extend(added)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path[:] = [name for name in sys.path if name not in added]


def by_public_names(text: str) -> str:
    """Leave the modules out of the package's dotted names, since a class may move between them."""
    return re.sub(r"\bmajl_plugins(?:\.\w+)+\.(\w+)", r"majl_plugins.\1", text)


def locate(name: str, key: str) -> Any:
    """Import a class, function or constant by its dotted name."""
    module, _, attribute = name.rpartition(".")
    try:
        found = pydoc.locate(name) or getattr(sys.modules.get(module), attribute, None)
        found = pydoc.locate(by_public_names(name)) if found is None else found
    except pydoc.ErrorDuringImport as error:
        reason = f"{type(error.value).__name__}: {error.value}"
        raise MajlError(f"{key}: importing {name} failed with {reason}") from error
    if found is None:
        raise MajlError(
            f"{key}: there is no class or function {name} in the installed packages, the current "
            "folder or the YAML file's."
        )
    return found


def change_texts(node: Any, change: Callable[[str], str]) -> Any:
    """At any depth. Mappings and lists are changed in place, and so keep their tags."""
    if isinstance(node, dict | list):
        for key, item in list(node.items() if isinstance(node, dict) else enumerate(node)):
            if (changed := change_texts(item, change)) is not item:
                node[key] = changed
    return change(node) if isinstance(node, str) else node


def named_factory(document: Mapping[str, Any], key: str, kind: str) -> Callable[..., Any] | None:
    """What a key names as a plugin, as a class or through a reference. None if it names nothing."""
    node = _referent(document, key)
    if tag_of(node).startswith(_CALLS):
        found = locate(tag_of(node).partition(":")[2], key)
    elif node and isinstance(node, str):
        is_class = "." in node and node not in installed().entries[kind]
        found = locate(node, key) if is_class else installed().factory(kind, node)
    else:
        found = None
    return found if callable(found) else None


def _referent(document: Mapping[str, Any], key: str) -> Any:
    """A key's node or, if it only refers to another key, that one's."""
    node = document.get(key)
    for _ in document:
        if tag_of(node) in ("!ref", "!copy") and (whole := re.fullmatch(r"<(\w+)>", str(node))):
            node = document.get(whole[1])
    return node


def follow_references(document: Any, kinds: Mapping[str, str]) -> list[str]:
    """Fetch the objects that are built under another key, and return the keys that took one."""
    keys = [key for key in kinds if tag_of(_referent(document, key)).startswith(_CALLS)]
    document.update({key: _referent(document, key) for key in keys})
    return keys


def name_objects(document: Any, kinds: Mapping[str, str]) -> None:
    """Replace each object under a key of `kinds` by a name, and put its arguments under `_args`."""
    for key, kind in kinds.items():
        node = document.get(key)
        tag = tag_of(node)
        if not tag.startswith(_CALLS):
            continue
        factory = locate(tag.partition(":")[2], key)
        require(callable(factory), f"{key}: {tag} is no class or function.")
        arguments, more = _arguments(key, kind, factory, node), document.get(f"{key}_args") or {}
        require(isinstance(more, Mapping), f"{key}_args must be a mapping, not {more!r}.")
        if twice := sorted(arguments.keys() & more.keys()):
            raise MajlError(f"{twice[0]} is given twice: under {key}, and under {key}_args.")
        document[key] = installed().name_of(kind, factory)
        document[f"{key}_args"] = arguments | dict(more)


def describe_objects(document: Any, kinds: Mapping[str, str]) -> Classes:
    """Make the arguments plain data, and return every class that no plugin offers."""
    classes: Classes = {}
    seen: set[int] = set()

    def describe(node: Any, key: str) -> Any:
        tag = tag_of(node)
        prefix, _, name = tag.partition(":")
        if tag and not (tag.startswith(OBJECT_TAGS) and dotted_name(locate(name, key))):
            # Such as `!name:math.pi`, which HyperPyYAML turns into a plain value.
            return node
        content = map_items(node, lambda item: describe(item, key))
        if not tag:
            return content
        is_shared = prefix == "!new" and id(node) in seen
        require(not is_shared, f"{key}: cannot share one {name}. Use !copy, not !ref.")
        seen.add(id(node))
        factory = locate(name, key)
        classes[dotted_name(factory)] = factory
        arguments = content if isinstance(content, dict | list) else {}
        return {f"{prefix}:{dotted_name(factory)}": arguments}

    for key, kind in kinds.items():
        name = document.get(key)
        if isinstance(name, str) and "." in name and name not in installed().entries[kind]:
            classes[name] = locate(name, key)
    keys = [f"{key}_args" for key in kinds if f"{key}_args" in document]
    document.update({key: describe(document[key], key) for key in keys})
    return classes


def _arguments(key: str, kind: str, factory: Callable[..., Any], node: Any) -> dict[str, Any]:
    names = list(inspect.signature(factory).parameters)
    first = names.pop(0) if kind in _TAKE_FIRST_ARGUMENT and names else None
    if isinstance(node, Mapping):
        return {name: item for name, item in node.items() if name != first or not tag_of(item)}
    values = node if isinstance(node, list) else []
    if len(values) > len(names) or (not isinstance(node, list) and str(node)):
        raise MajlError(f"{key}: give the arguments of {dotted_name(factory)} as `name: value`.")
    return dict(zip(names, values, strict=False))

"""One YAML document from its layers: a file, the files that it extends, and overrides."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from os.path import expanduser
from pathlib import Path
from typing import Any

from ruamel.yaml.comments import CommentedMap

from majl_plugins.core.errors import MajlError, require, unknown_name
from majl_plugins.data.splits import WITH_RANDOM_SPLIT
from majl_plugins.storage.text import read_text
from majl_plugins.storage.yaml_files import MAX_BYTES, parse_tagged_yaml
from majl_plugins.training.config import run_options
from majl_plugins.training.config.objects import (
    dump,
    follow_references,
    locate,
    name_objects,
    tag_of,
    tagged,
    to_plain,
)
from majl_plugins.training.config.settings import Settings

_PACKAGE = Path(__file__).parents[2]
# A wheel carries the files inside the package; a checkout keeps them beside it.
PACKAGED = _PACKAGE / "hparams" if (_PACKAGE / "hparams").is_dir() else _PACKAGE.parent / "hparams"
# The package's own files there, each with its dataset. Any other file is the user's.
PRESETS = dict(map(str.split, (PACKAGED / "presets.txt").read_text().splitlines()[1:]))
RATES = ("lr", "matrix_lr")


@dataclass
class Layers:
    """A run reads the keys of `schema` and the run options. Others are variables for `!ref`.

    `given` names what the user set: a key, or `key.entry` for an entry that was merged into a
    mapping.
    """

    schema: type[Settings]
    document: Any = None
    given: set[str] = field(default_factory=set)
    # The keys that nothing has referred to since they were set, by a file or else by a flag.
    _unreferred: dict[str, Path | None] = field(default_factory=dict)

    def add(self, layer: Any, origin: Path | None = None, *, is_users: bool = False) -> None:
        """Replace whole keys. But from the user's flags, a mapping without a tag adds to one."""
        merged = set()
        if is_users and origin is None:
            mappings = {k for k in layer if isinstance(layer[k], dict) and not tag_of(layer[k])}
            merged = mappings - self.schema.keys_with("whole").keys()
        used = _references(layer)
        name_objects(layer, self.schema.keys_with("plugin"))
        self._keep_paths_as_text(layer)
        if self.document is None:
            self.document = layer if isinstance(layer, CommentedMap) else CommentedMap(layer)
        self._drop_others_arguments(layer)
        for key, value in list(layer.items()):
            if key in merged and isinstance(self.document.get(key), dict):
                self.document[key].update(value)
            else:
                self.document[key] = value
        used |= _references(self.document)
        unreferred = self._unreferred | dict.fromkeys(layer, origin)
        self._unreferred = {key: unreferred[key] for key in unreferred if key not in used}
        if is_users:
            entries = {f"{key}.{entry}" for key in merged for entry in layer[key]}
            self.given |= set(map(str, layer.keys() - merged)) | entries
        else:
            self.given = {key for key in self.given if key.partition(".")[0] not in layer}

    def finish(self) -> Any:
        """The document. An unused variable is refused, unless a later layer took its use away."""
        document, kinds = self.document, self.schema.keys_with("plugin")
        self.given |= {f"{key}_args" for key in follow_references(document, kinds)}
        name_objects(document, kinds)
        self._pass_on_rate()
        known = known_keys(self.schema, document)
        for key in [key for key in document if key not in known | _references(document)]:
            if key not in self._unreferred:
                del document[key]
            elif not str(key).startswith("__"):
                raise self._unused(str(key), known)
        return document

    def _keep_paths_as_text(self, layer: Any) -> None:
        """YAML reads the folder 007 as the number 7, but remembers how it was written."""
        for key in [key for key in layer if self.schema.is_path(str(key))]:
            layer[key] = as_written(layer[key])
        extras = layer.get("extra_datasets")
        for name, value in extras.items() if isinstance(extras, dict) else ():
            if not isinstance(value, dict):
                extras[name] = as_written(value)
            elif "folder" in value:
                value["folder"] = as_written(value["folder"])

    def _drop_others_arguments(self, layer: Any) -> None:
        """One plugin's mean nothing to another. But a paper's preset keeps its random split."""
        document, choices = self.document, list(self.schema.keys_with("plugin"))
        is_random = document.get("dataset_args") == {"split": "random"}
        is_preset = is_random and "dataset_args" not in self.given
        if not (is_preset and layer.get("dataset") in WITH_RANDOM_SPLIT):
            choices.append("dataset")
        for key in choices:
            if key in layer and key in document and layer[key] != document[key]:
                document.pop(f"{key}_args", None)

    def _pass_on_rate(self) -> None:
        """Give an unused `lr` to an optimiser that was named without a rate."""
        node = self.document.get("opt_class", tagged("!name:torch.optim.Adam", {}))
        arguments = dict(node) if isinstance(node, Mapping) else {}
        takes_rate = tag_of(node).startswith("!name:") and not isinstance(node, list)
        is_unused = "lr" in self.document and "lr" not in _references(self.document)
        if is_unused and takes_rate and "lr" not in arguments:
            arguments["lr"] = tagged("!ref", "<lr>")
            self.document["opt_class"] = tagged(tag_of(node), arguments)

    def _unused(self, key: str, known: set[str]) -> MajlError:
        origin = self._unreferred[key]
        dashes, place = ("", f"{origin}: ") if origin else ("--", "")
        if key in RATES:
            return MajlError(f"{place}{dashes}{key} would have no effect: nothing uses <{key}>.")
        valid = [f"{dashes}{name}" for name in {*known, *self.document} - {key}]
        error = unknown_name("key" if origin else "override", f"{dashes}{key}", valid)
        hint = " A Brain lists the keys that it reads in `own_keys`." * ("brain" in self.document)
        return MajlError(f"{place}{error}{hint}")


def read_files(name: str) -> list[tuple[Path, Any]]:
    """A file, or one of the package's by its name, after all the files that it extends."""
    files: list[tuple[Path, Any]] = []
    path = _find(name, Path())
    while not any(path.samefile(child) for child, _ in files):
        document = read_mapping(path)
        if "from" in document:
            document["model_from"] = document.pop("from")
        files.insert(0, (path, document))
        if "extends" not in document:
            return files
        path = _find(str(document.pop("extends")), path.parent)
    raise MajlError(f"{path}: extends itself.")


def read_mapping(path: Path) -> Any:
    """A YAML file's keys and values, with their tags kept and nothing built."""
    document = parse_tagged_yaml(read_text(path, limit=MAX_BYTES), path)
    require(isinstance(document, Mapping), f"{path}: expected YAML lines of `key: value`.")
    return document


def preset_name(path: Path, *, or_copy: bool = False) -> str | None:
    """The name of the package's own file that this is, or that it equals with `or_copy`."""
    for name in PRESETS:
        is_named = (own := PACKAGED / name).is_file() and path.name == own.name
        if is_named and (path.samefile(own) or (or_copy and read_text(path) == read_text(own))):
            return name
    return None


def as_written(node: Any) -> Any:
    """A number or a date as the text that YAML read it from."""
    if isinstance(node, list) and not tag_of(node):
        return [as_written(item) for item in node]
    is_number = isinstance(node, int | float | date) and not isinstance(node, bool)
    return dump(node).splitlines()[0] if is_number else node


def own_keys(document: Any) -> set[str]:
    """The further keys that the document's Brain reads."""
    tag = tag_of(document.get("brain"))
    brain = locate(tag.partition(":")[2], "brain") if tag.startswith("!name:") else None
    return set(getattr(brain, "own_keys", ()))


def known_keys(schema: type[Settings], document: Any) -> set[str]:
    """All keys that a run of the document reads."""
    return run_options.NAMES | schema.key_names() | own_keys(document)


def _find(name: str, beside: Path) -> Path:
    packaged = {path.relative_to(PACKAGED).as_posix(): path for path in PACKAGED.rglob("*.yaml")}
    if (path := beside / expanduser(name)).is_file():
        return path
    short = name.removeprefix("hparams/").removesuffix(".yaml") + ".yaml"
    if short not in packaged:
        raise unknown_name("YAML file", name, packaged)
    return packaged[short]


def _references(node: Any) -> set[str]:
    return set(re.findall(r"<(\w+)", str(to_plain(node))))

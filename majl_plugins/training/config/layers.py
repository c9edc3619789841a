"""One YAML document from its layers: a file, the files that it extends, and overrides."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from os.path import expanduser
from pathlib import Path
from typing import Any, ClassVar

from ruamel.yaml.comments import CommentedMap

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.data.splits import WITH_RANDOM_SPLIT
from majl_plugins.labels import yaml_guard
from majl_plugins.labels.text_table import read_text
from majl_plugins.training.config.objects import (
    dump,
    follow_references,
    from_plain,
    locate,
    name_objects,
    tag_of,
    tagged,
    to_plain,
)
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.config.stored_runs import holds_run_settings

_PACKAGE = Path(__file__).parents[2]
# A wheel carries the files inside the package; a checkout keeps them beside it.
PACKAGED = _PACKAGE / "hparams" if (_PACKAGE / "hparams").is_dir() else _PACKAGE.parent / "hparams"


class ReadsOwnKeys:
    """A Brain lists here the further keys of a recipe that it reads."""

    own_keys: ClassVar[Sequence[str]] = ()


@dataclass
class Layers:
    """A run reads the keys of `schema` and the `run_options`. Others are variables for `!ref`.

    `given` names what the user set, and so not the packaged file `recipe`: a key, or `key.entry`
    for an entry that was merged into a mapping.
    """

    schema: type[Settings]
    run_options: set[str]
    document: Any = None
    recipe: str | None = None
    given: set[str] = field(default_factory=set)
    # For each variable, the file that set it last, or None for an override.
    _origins: dict[str, Path | None] = field(default_factory=dict)
    # The variables that were in use at some time since they were last set, and at any time.
    _used_since_set: set[str] = field(default_factory=set)
    _ever_used: set[str] = field(default_factory=set)

    @property
    def known(self) -> frozenset[str]:
        """The keys that a run reads."""
        return self.schema.key_names() | self.run_options

    def add_file(self, path: Path, layer: Any) -> None:
        """Replace whole keys."""
        if holds_run_settings(path):
            # Its variables have been filled in wherever they were used, and do nothing more.
            for key in layer.keys() - self.known - own_keys(layer):
                del layer[key]
        self._add(layer, path, merge=False)
        if path.resolve().is_relative_to(PACKAGED.resolve()):
            self.recipe = path.resolve().relative_to(PACKAGED.resolve()).as_posix()
        else:
            self.given |= set(map(str, layer))

    def add_defaults(self, layer: dict[str, Any]) -> None:
        """Replace whole keys with values that the user has not set."""
        self._add(layer, None, merge=False)
        self.given = {key for key in self.given if key.partition(".")[0] not in layer}

    def add_overrides(self, layer: dict[str, Any]) -> None:
        """Merge mappings into those of the files."""
        self._add(layer, None, merge=True)
        for key, value in layer.items():
            # An empty mapping changes nothing, so it gives no entry.
            is_merged = isinstance(value, Mapping) and not tag_of(value)
            self.given |= {f"{key}.{entry}" for entry in value} if is_merged else {key}

    def add_recorded(self, settings: Mapping[str, Any]) -> None:
        """Put back settings from a run's record, where None stands for a key that was not set."""
        for key, value in settings.items():
            name, _, entry = key.partition(".")
            if entry:
                self.document[name] = {**(self.document.get(name) or {}), entry: value}
            elif value is None:
                self.document.pop(key, None)
            else:
                self.document[key] = from_plain(value)

    def finish(self) -> Any:
        """The document. An unused variable is refused, unless a later layer took its use away."""
        document = self.document
        kinds = self.schema.plugin_keys()
        self.given |= {f"{key}_args" for key in follow_references(document, kinds)}
        name_objects(document, kinds)
        used = _references(document)
        if "lr" in document and "lr" not in used and self._pass_on_rate():
            used.add("lr")
        for key in [key for key in document if key not in self.known | used | own_keys(document)]:
            if key in self._used_since_set:
                del document[key]
            elif not str(key).startswith("__"):
                raise self._unused(str(key))
        return document

    def _add(self, layer: Any, origin: Path | None, *, merge: bool) -> None:
        used_before = _references(layer)
        name_objects(layer, self.schema.plugin_keys())
        self._keep_paths_as_text(layer)
        if self.document is None:
            self.document = layer if isinstance(layer, CommentedMap) else CommentedMap(layer)
        else:
            self._carry_random_split(layer)
            _apply(self.document, layer, ("dataset", *self.schema.plugin_keys()), merge=merge)
        used = used_before | _references(self.document)
        self._used_since_set = (self._used_since_set - layer.keys()) | used
        self._origins |= dict.fromkeys(layer, origin)
        self._ever_used |= used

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

    def _carry_random_split(self, layer: Any) -> None:
        """A paper's preset keeps its split on the paper's other dataset."""
        document = self.document
        is_preset = "dataset_args" not in self.given
        is_random = document.get("dataset_args") == {"split": "random"}
        if is_preset and is_random and layer.get("dataset") in WITH_RANDOM_SPLIT:
            document["dataset"] = layer["dataset"]

    def _pass_on_rate(self) -> bool:
        """Give `lr` to an optimiser that was named without a rate."""
        node = self.document.get("opt_class", tagged("!name:torch.optim.Adam", {}))
        arguments = dict(node) if isinstance(node, Mapping) else {}
        if not tag_of(node).startswith("!name:") or isinstance(node, list) or "lr" in arguments:
            return False
        arguments["lr"] = tagged("!ref", "<lr>")
        self.document["opt_class"] = tagged(tag_of(node), arguments)
        return True

    def _unused(self, key: str) -> MajlError:
        origin = self._origins.get(key)
        dashes, place = ("", f"{origin}: ") if origin else ("--", "")
        if key == "lr" or key in self._ever_used:
            return MajlError(f"{place}{dashes}{key} would have no effect: nothing uses <{key}>.")
        valid = [f"{dashes}{name}" for name in {*self.known, *self.document} - {key}]
        error = unknown_name("key" if origin else "override", f"{dashes}{key}", valid)
        if "brain" in self.document:
            return MajlError(f"{place}{error} A Brain lists the keys that it reads in `own_keys`.")
        return MajlError(f"{place}{error}")


def read_files(name: str) -> list[tuple[Path, Any]]:
    """A file, or one of the package's by its name, after all the files that it extends."""
    files: list[tuple[Path, Any]] = []
    path = _find(name, Path())
    while True:
        if len(files) > yaml_guard.MAX_DEPTH or any(path.samefile(child) for child, _ in files):
            raise MajlError(f"{path}: extends itself, or too long a chain of files.")
        document = read_mapping(path)
        if "from" in document:
            document["model_from"] = document.pop("from")
        files.insert(0, (path, document))
        if "extends" not in document:
            return files
        path = _find(str(document.pop("extends")), path.parent)


def read_mapping(path: Path) -> Any:
    """A YAML file's keys and values, with their tags kept and nothing built."""
    document = yaml_guard.parse_tagged_yaml(read_text(path, limit=yaml_guard.MAX_BYTES), path)
    if not isinstance(document, Mapping):
        raise MajlError(f"{path}: expected YAML lines of `key: value`.")
    return document


def as_written(node: Any) -> Any:
    """A number or a date as the text that YAML read it from."""
    if isinstance(node, list) and not tag_of(node):
        return [as_written(item) for item in node]
    is_number = isinstance(node, int | float | date) and not isinstance(node, bool)
    return dump(node).splitlines()[0] if is_number else node


def _apply(
    document: Any, changes: Mapping[str, Any], choices: Iterable[str], *, merge: bool
) -> None:
    """Set keys. With `merge`, an untagged mapping adds to the one that is there."""
    for choice in choices:
        # One plugin's arguments mean nothing to another.
        if choice in changes and choice in document and changes[choice] != document[choice]:
            document.pop(f"{choice}_args", None)
    for key, value in changes.items():
        old = document.get(key)
        if merge and isinstance(old, dict) and isinstance(value, Mapping) and not tag_of(value):
            old.update(value)
        else:
            document[key] = value


def own_keys(document: Any) -> set[str]:
    """The further keys that the document's Brain reads."""
    tag = tag_of(document.get("brain"))
    brain = locate(tag.partition(":")[2], "brain") if tag.startswith("!name:") else None
    is_declared = isinstance(brain, type) and issubclass(brain, ReadsOwnKeys)
    return set(brain.own_keys) if brain and is_declared else set()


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

"""A recipe's settings, from a HyperPyYAML file and the overrides on top of it."""

from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from hyperpyyaml import load_hyperpyyaml, resolve_references
from ruamel.yaml import YAML

from majl_plugins.core.errors import MajlError
from majl_plugins.labels import yaml_guard
from majl_plugins.plugins.registry import installed
from majl_plugins.training.config.fine_tuning import FineTune
from majl_plugins.training.config.layers import Layers, own_keys, read_files
from majl_plugins.training.config.objects import (
    Classes,
    describe_objects,
    dump,
    expand_home,
    from_plain,
    from_python,
    importing_from,
    named_factory,
    tag_of,
    tagged,
    to_plain,
)
from majl_plugins.training.config.settings import Settings, checked, settings_class
from majl_plugins.training.config.stored_runs import (
    holds_run_settings,
    move_outputs,
    search_folders,
)

_ALIASES = {"from": "model_from"}
# What these name is built later, from things that YAML does not have.
_BUILT_BY_THE_RUN = {"opt_class": "", "brain": "", "lr_schedule": "torch.optim."}


@dataclass(frozen=True)
class Hparams:
    """The settings, the file's run options, and the whole file as text and as plain data.

    `recipe` is the packaged file underneath, `given` holds the values that the user set on top of
    it, and `overridden` names those among them that are in no file. `own` has the further keys of
    the user's Brain. `classes` are those that no plugin offers, imported from `search_folders`.
    """

    settings: Settings
    run_options: dict[str, Any]
    text: str
    plain: dict[str, Any]
    recipe: str | None
    given: dict[str, Any]
    overridden: frozenset[str]
    own: dict[str, Any]
    classes: Classes
    search_folders: list[Path]
    is_a_runs_file: bool

    @contextmanager
    def offering_classes(self) -> Iterator[None]:
        """While this lasts, models can be built from the file's classes, and loaded."""
        with importing_from(self.search_folders), installed().lend(self.classes):
            yield


def load_hparams(
    name: str | None,
    overrides: Mapping[str, Any],
    run_option_names: set[str],
    recorded: Mapping[str, Any] | None = None,
) -> Hparams:
    """Load a file, or one of the package's by its name, with `overrides` on top.

    Without a name, the model of `model_from` chooses the file. `recorded` are the settings that
    a resumed run keeps, as its `run.json` has them.
    """
    changes = {_ALIASES.get(key, key): from_python(value, key) for key, value in overrides.items()}
    tune = None
    if name is None:
        with importing_from([Path.cwd()]):
            tune = FineTune.named_in(changes)
        if tune is None:
            raise MajlError("Name a YAML file, or a model to fine-tune with --from.")
        name = tune.recipe()
    files = read_files(name)
    path, last = files[-1]
    is_a_runs_file = holds_run_settings(path)
    folders = [Path.cwd(), *(file.absolute().parent for file, _ in reversed(files))]
    if is_a_runs_file:
        folders = search_folders(path.parent, last) + folders
        move_outputs(last, str(changes.get("output_folder") or path.parent))
    with importing_from(folders):
        everything = ChainMap(
            from_plain(dict(recorded or {})), changes, *(layer for _, layer in reversed(files))
        )
        # A run's own file has all that its fine-tune added.
        tune = None if is_a_runs_file else tune or FineTune.named_in(everything)
        if tune and not everything.get("objective"):
            everything = everything.new_child({"objective": tune.objective()})
        schema = settings_class(named_factory(everything, "objective", "objective"))
        layers = _stack(Layers(schema, run_option_names), files, changes, tune)
        layers.add_recorded(recorded or {})
        document = layers.finish()
        if document.get("output_folder", "") is None:
            document["output_folder"] = tagged("!ref", schema.default_folder)
        text, values, classes = _build(document, path, schema.plugin_keys())
        own = {key: values[key] for key in own_keys(document) & values.keys()}
    settings = checked(schema, {key: values[key] for key in values if key in schema.key_names()})
    if settings.brain and own:
        settings = replace(settings, brain=partial(settings.brain, hparams=own))
    plain = to_plain(YAML().load(text))
    return Hparams(
        settings,
        {key: values[key] for key in values if key in run_option_names},
        text,
        plain,
        layers.recipe,
        {key: value_at(plain, key) for key in sorted(layers.given)},
        frozenset(changes),
        own,
        classes,
        list(dict.fromkeys(folders)),
        is_a_runs_file,
    )


def _stack(
    layers: Layers, files: list[tuple[Path, Any]], changes: dict[str, Any], tune: FineTune | None
) -> Layers:
    """A fine-tuned model's architecture goes just beneath the layer that names the model."""
    naming = [layer for layer in (*(layer for _, layer in files), changes) if "model_from" in layer]
    for file, layer in (*files, (None, changes)):
        if tune and layer is naming[-1]:
            layers.add_defaults(tune.architecture())
        if file is None:
            layers.add_overrides(layer)
        else:
            layers.add_file(file, layer)
    if tune:
        tune.fill_defaults(layers)
    return layers


def value_at(plain: Mapping[str, Any], key: str, default: Any = None) -> Any:
    """The value of `key` or `key.entry` in a file's plain data."""
    name, _, entry = key.partition(".")
    value = plain.get(name, default)
    if not entry:
        return value
    if isinstance(value, dict) and len(value) == 1 and next(iter(value)).startswith("!"):
        (value,) = value.values()
    return value.get(entry, default) if isinstance(value, dict) else default


def parse_overrides(words: list[str]) -> dict[str, Any]:
    """`--key value` and `--key=value` pairs; each value is YAML, and paths stay as they are."""
    overrides, remaining, schema = {}, list(words), settings_class()
    while remaining:
        key, has_value, text = remaining.pop(0).partition("=")
        if not key.startswith("--"):
            raise MajlError(f"Expected --key value, but found '{key}'.")
        name = _ALIASES.get(key[2:], key[2:].replace("-", "_"))
        if not has_value and remaining and not remaining[0].startswith("--"):
            text = remaining.pop(0)
        elif not has_value and not schema.is_path(name):
            text = "true"
        if schema.is_path(name) and not text:
            raise MajlError(f"{key} needs a path after it.")
        takes_list = name in schema.weight_keys() and not name.endswith("_from")
        is_list = takes_list and text[:1] + text[-1:] in ("[]", "{}")
        is_path = schema.is_path(name) and not (is_list or text == "null")
        overrides[name] = text if is_path else yaml_guard.parse_tagged_yaml(text, key)
    return overrides


def _build(
    document: Any, path: Path, kinds: Mapping[str, str]
) -> tuple[str, dict[str, Any], Classes]:
    """The text with its references resolved, its values, and the classes that it brings."""
    for key, package in _BUILT_BY_THE_RUN.items():
        if (tag := tag_of(document.get(key))).startswith(f"!new:{package}"):
            raise MajlError(f"{key}: the run builds this itself, so write !name:{tag[5:]}.")
    text = dump(document)
    yaml_guard.check_references(text, path)
    try:
        text = resolve_references(text).getvalue()
        resolved = YAML().load(text)
        classes = describe_objects(expand_home(resolved), kinds)
        return text, load_hyperpyyaml(dump(resolved)), classes
    except Exception as error:
        raise MajlError(f"{path}: {' '.join(str(error).split())}") from error

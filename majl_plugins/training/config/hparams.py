"""A recipe's settings, from a HyperPyYAML file and the overrides on top of it."""

from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from os.path import expanduser
from pathlib import Path
from typing import Any

from hyperpyyaml import load_hyperpyyaml, resolve_references
from ruamel.yaml import YAML

from majl_plugins.core.errors import MajlError, explained, require
from majl_plugins.plugins.registry import installed
from majl_plugins.storage.yaml_files import parse_tagged_yaml
from majl_plugins.training.config import layers, objects, run_options, stored_runs
from majl_plugins.training.config.fine_tuning import FineTune, learns_nothing_new, lower_rates
from majl_plugins.training.config.settings import Settings, checked, settings_class

_ALIASES = {"from": "model_from"}
# What these name is built later, from things that YAML does not have.
_BUILT_BY_THE_RUN = {"opt_class": "", "brain": "", "lr_schedule": "torch.optim."}


@dataclass(frozen=True)
class Request:
    """What the user asked for: the values `given` on top of the packaged `recipe`, if any.

    `path` is the file that they named, and `search_folders` are where its modules are looked for.
    """

    path: Path
    recipe: str | None
    given: dict[str, Any]
    search_folders: list[Path]


@dataclass(frozen=True)
class Hparams:
    """The settings, the file's run options, and the whole file as text and as plain data.

    `own_keys` are the further keys of the user's Brain, and `classes` those that no plugin offers.
    """

    request: Request
    settings: Settings
    run_options: dict[str, Any]
    text: str
    plain: dict[str, Any]
    own_keys: set[str]
    classes: objects.Classes

    @property
    def folder(self) -> Path:
        """The output folder."""
        return Path(self.settings.output_folder)

    @cached_property
    def options(self) -> dict[str, Any]:
        """The run options, checked, and with this machine's defaults."""
        return run_options.complete_run_options(self.run_options)

    @contextmanager
    def offering_classes(self) -> Iterator[None]:
        """While this lasts, models can be built from the file's classes, and loaded."""
        with objects.importing_from(self.request.search_folders), installed().lend(self.classes):
            yield

    def with_values(self, values: Mapping[str, Any]) -> "Hparams":
        """With these plain values for each `key` or `key.entry`. None takes a key out."""
        document = YAML().load(self.text)
        for key, value in values.items():
            name, _, entry = key.partition(".")
            if entry:
                document[name] = {**(document.get(name) or {}), entry: value}
            elif value is None:
                document.pop(key, None)
            else:
                document[key] = objects.from_plain(value)
        with objects.importing_from(self.request.search_folders):
            return _build(document, self.request)


def load_hparams(
    name: str | None, overrides: Mapping[str, Any], *, usual_dataset: str | None = None
) -> Hparams:
    """Load a file, or one of the package's by its name, with `overrides` on top.

    Without a name, the model of `model_from` chooses the file. A script's `usual_dataset` replaces
    the package's choice, and never the user's.
    """
    changes = {_ALIASES.get(k, k): objects.from_python(value, k) for k, value in overrides.items()}
    tune = None
    if name is None:
        with objects.importing_from([Path.cwd()]):
            tune = FineTune.named_in(changes)
        if tune is None:
            raise MajlError("Name a YAML file, or a model to fine-tune with --from.")
        name = tune.recipe()
    files = layers.read_files(name)
    path, last = files[-1]
    folders = [Path.cwd(), *(file.absolute().parent for file, _ in reversed(files))]
    is_stored = stored_runs.is_stored_recipe(path)
    if is_stored:
        folders = stored_runs.search_folders(path.parent, last) + folders
        stored_runs.move_outputs(last, str(changes.get("output_folder") or path.parent))
    with objects.importing_from(folders):
        everything = ChainMap(changes, *(layer for _, layer in reversed(files)))
        # A run's own file has all that its fine-tune added.
        tune = None if is_stored else tune or FineTune.named_in(everything)
        if tune and not everything.get("objective"):
            everything = everything.new_child({"objective": tune.objective()})
        stack = layers.Layers(_schema(everything))
        for layer in (layer for file, layer in files if stored_runs.is_stored_recipe(file)):
            # Its variables have been filled in wherever they were used, and do nothing more.
            for key in layer.keys() - layers.known_keys(stack.schema, layer):
                del layer[key]
        _stack(stack, files, changes, tune, usual_dataset)
        if tune or (not is_stored and learns_nothing_new(stack.document)):
            lower_rates(stack)
        document = stack.finish()
        if document.get("output_folder", "") is None:
            document["output_folder"] = objects.tagged("!ref", stack.schema.default_folder)
        presets = [preset for file, _ in files if (preset := layers.preset_name(file))]
        request = Request(path, presets[-1] if presets else None, {}, list(dict.fromkeys(folders)))
        hparams = _build(document, request)
    request.given.update({key: value_at(hparams.plain, key) for key in sorted(stack.given)})
    return hparams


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
        require(key.startswith("--"), f"Expected --key value, but found '{key}'.")
        name = _ALIASES.get(key[2:], key[2:].replace("-", "_"))
        if not has_value and remaining and not remaining[0].startswith("--"):
            text = remaining.pop(0)
        elif not has_value and not schema.is_path(name):
            text = "true"
        require(text or not schema.is_path(name), f"{key} needs a path after it.")
        is_list = name in schema.keys_with("weights") and text[:1] + text[-1:] in ("[]", "{}")
        is_path = schema.is_path(name) and not (is_list or text == "null")
        overrides[name] = text if is_path else parse_tagged_yaml(text, key)
    return overrides


def _stack(
    stack: layers.Layers,
    files: list[tuple[Path, Any]],
    changes: dict[str, Any],
    tune: FineTune | None,
    usual_dataset: str | None,
) -> None:
    """A fine-tuned model's architecture goes just beneath the layer that names the model."""
    naming = [layer for layer in (*(layer for _, layer in files), changes) if "model_from" in layer]
    setters = [(path, layer["dataset"]) for path, layer in files if "dataset" in layer]
    chooser, chosen = setters[-1] if setters else (files[0][0], None)
    is_usual = chosen in (None, layers.PRESETS.get(layers.preset_name(chooser, or_copy=True) or ""))
    for path, layer in (*files, (None, changes)):
        if tune and layer is naming[-1]:
            stack.add(tune.architecture())
        is_ours = path and (stored_runs.is_stored_recipe(path) or layers.preset_name(path))
        stack.add(layer, path, is_users=not is_ours)
        if usual_dataset and is_usual and path == chooser and "dataset" not in changes:
            stack.add({"dataset": usual_dataset}, is_users=True)
    if tune:
        tune.fill_defaults(stack)


def _schema(document: Mapping[str, Any]) -> type[Settings]:
    return settings_class(objects.named_factory(document, "objective", "objective"))


def _build(document: Any, request: Request) -> Hparams:
    """Resolve the references, make the objects and check the values."""
    for key, package in _BUILT_BY_THE_RUN.items():
        if (tag := objects.tag_of(document.get(key))).startswith(f"!new:{package}"):
            raise MajlError(f"{key}: the run builds this itself, so write !name:{tag[5:]}.")
    schema = _schema(document)
    with explained(str(request.path), Exception):
        text = resolve_references(objects.dump(document)).getvalue()
        resolved = YAML().load(text)
        plain = objects.to_plain(resolved)
        objects.change_texts(resolved, expanduser)
        classes = objects.describe_objects(resolved, schema.keys_with("plugin"))
        values = load_hyperpyyaml(objects.dump(resolved))
    settings = checked(schema, {key: values[key] for key in values if key in schema.key_names()})
    own = {key: values[key] for key in layers.own_keys(document) & values.keys()}
    if settings.brain and own:
        settings = replace(settings, brain=partial(settings.brain, hparams=own))
    options = {key: values[key] for key in values if key in run_options.NAMES}
    return Hparams(request, settings, options, text, plain, set(own), classes)

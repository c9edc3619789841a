"""Finding plugins, and creating what they offer by name.

A class is known by its dotted name. An object is `{"!new:NAME": arguments}`, and a class or
function `{"!name:NAME": arguments}`. A name is only ever looked up, never imported.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module
from importlib.metadata import entry_points
from itertools import chain
from pkgutil import iter_modules
from types import ModuleType
from typing import Any, NamedTuple

import pluggy

from majl_plugins.core.errors import MISMATCH_ADVICE, MajlError, refuse_unknown, unknown_name
from majl_plugins.plugins import builtin, hooks, weights
from majl_plugins.plugins.hooks import LazyFactory
from majl_plugins.plugins.weights import TrainedWeights

OBJECT_TAGS = ("!new:", "!name:")

WEIGHTS = "name of weights"
HOOKS = {
    "separator": "majl_separators",
    "pitch estimator": "majl_pitch_estimators",
    "dataset": "majl_datasets",
    "weighting": "majl_weightings",
    "loss": "majl_losses",
    "network": "majl_networks",
    "objective": "majl_objectives",
    "encoder": "majl_encoders",
    "task": "majl_tasks",
    WEIGHTS: "majl_weights",
}
BUILT_IN = "built in"


def dotted_name(factory: Callable[..., Any]) -> str:
    """Such as `my_models.Net`; empty for what has no name of its own."""
    name = getattr(factory, "__qualname__", None)
    return f"{factory.__module__}.{name}" if name else ""


def build_objects(value: Any, find: Callable[[str], Callable[..., Any]]) -> Any:
    """A copy of plain data in which each described object is newly built."""
    if type(value) is list:
        return [build_objects(item, find) for item in value]
    if type(value) is not dict:
        return value
    built = {key: build_objects(item, find) for key, item in value.items()}
    tag = next(iter(built), None)
    if len(built) != 1 or not isinstance(tag, str) or not tag.startswith(OBJECT_TAGS):
        return built
    factory, arguments = find(tag.partition(":")[2]), built[tag]
    if arguments:
        is_named = isinstance(arguments, dict)
        factory = partial(factory, **arguments) if is_named else partial(factory, *arguments)
    return factory() if tag.startswith("!new:") else factory


class Entry(NamedTuple):
    """A factory or a set of weights, and the package that offers it."""

    offer: Any
    origin: str


class Registry:
    """Everything on offer. A plugin that fails is recorded in `problems`; the others work."""

    def __init__(self) -> None:
        self.entries: dict[str, dict[str, list[Entry]]] = {kind: {} for kind in HOOKS}
        self.problems: list[str] = []
        self._lent: dict[str, hooks.Factory] = {}
        for module in (builtin, weights, *_plugin_folders()):
            self.add(module, BUILT_IN)
        for point in sorted(entry_points(group=hooks.PROJECT), key=lambda point: point.name):
            origin = point.dist.name if point.dist else point.name
            try:
                self.add(point.load(), origin)
            except (Exception, SystemExit) as error:
                reason = f"{type(error).__name__}: {error}"
                self.problems.append(f"{origin} ({point.value}) failed to load: {reason}")

    def add(self, plugin: object, origin: str) -> None:
        """Register a module or object with hook implementations, wholly or not at all."""
        # A manager of its own ties each answer, and each failure, to this plugin.
        manager = pluggy.PluginManager(hooks.PROJECT)
        manager.add_hookspecs(hooks)
        manager.register(plugin)
        manager.check_pending()
        offers = [
            (kind, offer) for kind, hook in HOOKS.items() for offer in getattr(manager.hook, hook)()
        ]
        for kind, offer in offers:
            wanted: Any = TrainedWeights if kind == WEIGHTS else Callable
            if not isinstance(offer, Mapping) or not all(
                isinstance(name, str) and isinstance(item, wanted) for name, item in offer.items()
            ):
                raise TypeError(f"{HOOKS[kind]} must return a dict from name to {wanted.__name__}")
        for kind, offer in offers:
            for name, item in offer.items():
                rivals = self.entries[kind].setdefault(name, [])
                rivals.append(Entry(item, origin))
                if len(rivals) > 1:
                    self.problems.append(_clash(kind, name, rivals))

    def _offer(self, kind: str, name: str) -> Any:
        """What is offered under that name, if anything. A built-in name cannot be taken over."""
        rivals = self.entries[kind].get(name, [])
        if len(rivals) > 1 and rivals[0].origin != BUILT_IN:
            raise MajlError(_clash(kind, name, rivals))
        return rivals[0].offer if rivals else None

    def _by_class(self, kind: str, name: str) -> list[Entry]:
        entries = chain.from_iterable(self.entries.get(kind, {}).values())
        return [entry for entry in entries if _name(entry.offer) == name]

    def factory(self, kind: str, name: str) -> hooks.Factory:
        """The factory of that plugin name, or the class of that dotted one."""
        if (factory := self._offer(kind, name)) is not None:
            return _loaded(factory)
        if "." in name:
            return self.find_class(name, kind)
        error = unknown_name(kind, name, self.entries[kind])
        raise MajlError("\n".join([str(error), *self.problems]))

    def named_weights(self, name: str) -> TrainedWeights | None:
        """The weights of that name, if any are offered."""
        return self._offer(WEIGHTS, name)

    def package_of(self, kind: str, name: str) -> str | None:
        """The pip package that a part needs beside MAJL, by its plugin name or its dotted one."""
        found = self.entries[kind].get(name) or self._by_class(kind, name)
        is_outside = found and found[0].origin != BUILT_IN
        return found[0].origin if is_outside else builtin.PACKAGES.get(name)

    @contextmanager
    def lend(self, classes: Mapping[str, hooks.Factory]) -> Iterator[None]:
        """For a while, offer classes that the caller has imported, by their dotted names."""
        before, self._lent = self._lent, self._lent | dict(classes)
        try:
            yield
        finally:
            self._lent = before

    def find_class(self, name: str, kind: str = "class") -> hooks.Factory:
        """A lent class, or a registered one of that `kind`, by its dotted name."""
        found = [entry.offer for entry in self._by_class(kind, name)]
        # A script's class is `__main__.Net` in training, and `script.Net` when it is imported.
        short = name.rpartition(".")[2]
        found += [factory for key, factory in self._lent.items() if key.endswith(f".{short}")]
        if name not in self._lent and not found:
            raise MajlError(
                f"Unknown {kind} '{name}': no installed plugin offers this class. Install or "
                f"register one that does, or call load_model(path, classes=[{short}])."
            )
        return self._lent.get(name) or _loaded(found[0])

    def name_of(self, kind: str, factory: hooks.Factory) -> str:
        """The plugin name that stands for just this class, or else its dotted name."""
        for name, (first, *others) in self.entries[kind].items():
            is_usable = first.origin == BUILT_IN or not others
            if is_usable and _name(first.offer) == dotted_name(factory):
                return name
        return dotted_name(factory)

    def accepted(self, kind: str, name: str, offered: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the `offered` arguments that have a value, and that the factory names."""
        parameters = inspect.signature(self.factory(kind, name)).parameters
        return {key: value for key, value in offered.items() if value and key in parameters}

    def create(self, kind: str, name: str, arguments: Mapping[str, Any], *leading: Any) -> Any:
        """Call a factory, turning a misspelt or unfit argument into a clear error."""
        try:
            factory = self.factory(kind, name)
            parameters = list(inspect.signature(factory).parameters.values())[len(leading) :]
            if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
                valid = [parameter.name for parameter in parameters]
                refuse_unknown(f"argument of the {kind} '{name}':", arguments.keys(), valid)
            built = {key: build_objects(item, self.find_class) for key, item in arguments.items()}
            return factory(*leading, **built)
        except (TypeError, ValueError, ImportError, OSError, RuntimeError, AssertionError) as error:
            advice = f"\n{MISMATCH_ADVICE}" if "torchaudio" in str(error) else ""
            if isinstance(error, ModuleNotFoundError) and name in builtin.PACKAGES:
                advice = f". It needs another package: pip install {builtin.PACKAGES[name]}"
            raise MajlError(f"The {kind} '{name}' cannot be built: {error}{advice}") from error


def _plugin_folders() -> Iterator[ModuleType]:
    """Each task and each system is found by its place, and registers in its `__init__.py`."""
    for parent in map(import_module, ("majl_plugins.tasks", "majl_plugins.systems")):
        for folder in iter_modules(parent.__path__, f"{parent.__name__}."):
            yield import_module(folder.name)


def _loaded(factory: hooks.Factory) -> hooks.Factory:
    return factory.load() if isinstance(factory, LazyFactory) else factory


def _name(factory: hooks.Factory) -> str:
    """The dotted name, without importing. One with preset arguments has none."""
    if not isinstance(factory, LazyFactory):
        return dotted_name(factory)
    return "" if factory.fixed or factory.preset else factory.location.replace(":", ".")


def _clash(kind: str, name: str, rivals: Sequence[Entry]) -> str:
    origins = " and ".join(entry.origin for entry in rivals)
    built_in = rivals[0].origin == BUILT_IN
    outcome = "The built-in one is used." if built_in else "Uninstall or rename one to use it."
    return f"The {kind} '{name}' is offered twice: {origins}. {outcome}"


@cache
def installed() -> Registry:
    """The built-ins and every installed plugin, found once per process."""
    return Registry()

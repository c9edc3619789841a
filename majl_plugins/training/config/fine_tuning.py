"""What a fine-tune puts into a recipe: lower rates and, with `--from`, the model's architecture."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError
from majl_plugins.core.targets import VOCALS, parse_targets
from majl_plugins.models.model_file import load_model
from majl_plugins.models.pretrained import HALF_KINDS, has_trained_start
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import Model, NetworkSpec
from majl_plugins.plugins.registry import dotted_name, installed
from majl_plugins.training.config import layers
from majl_plugins.training.config.layers import Layers, as_written, read_mapping
from majl_plugins.training.config.objects import named_factory, tag_of, to_plain
from majl_plugins.training.config.settings import Settings

_RATE_SHARE = 0.1
_ADAMS_RATE = 0.001
_PARTS = ("separator", "estimator", "network")


@dataclass(frozen=True)
class FineTune:
    """The `model` that was loaded from `source`, and the `names` of its parts in a recipe."""

    source: str
    model: Model
    names: dict[str, str]

    @classmethod
    def named_in(cls, document: Mapping[str, Any]) -> "FineTune | None":
        """Load the model, if there is one. It may be made of classes that the recipe names."""
        source = _text_of(document, "model_from")
        if source is None:
            return None
        kinds = Settings.keys_with("plugin")
        named = (named_factory(document, key, kinds[key]) for key in _PARTS)
        classes = {dotted_name(item): item for item in named if item and dotted_name(item)}
        with installed().lend(classes):
            model, names = load_model(source), {}
            for key in _PARTS:
                stored = (vars(member.spec).get(key) for member in model.each_target)
                if name := next(filter(None, stored), None):
                    # The recipe imports a dotted name, and a model file must not choose what.
                    is_plugin = name in installed().entries[kinds[key]]
                    factory = installed().factory(kinds[key], name)
                    names[key] = name if is_plugin else dotted_name(factory)
        return cls(source, model, names)

    def recipe(self) -> str:
        """The packaged recipe of the model's system."""
        for path in (layers.PACKAGED / name for name in layers.PRESETS if "/" not in name):
            own = to_plain(read_mapping(path))
            if "objective" in own and all(own.get(k) == name for k, name in self.names.items()):
                return str(path)
        return str(layers.PACKAGED / ("cpu.yaml" if "network" in self.names else "majl.yaml"))

    def objective(self) -> str | None:
        """For a network, that of its packaged recipe, or else the one of the network's name."""
        if not (network := self.names.get("network")):
            return None
        usual = network if network in installed().entries["objective"] else None
        return read_mapping(Path(self.recipe())).get("objective", usual)

    def architecture(self) -> dict[str, Any]:
        """The keys that describe the model. Its parts' arguments come from its file."""
        model = self.model
        keys: dict[str, Any] = {"network": None, **self.names}
        keys |= {f"{key}_args": {} for key in self.names}
        keys |= {"sample_rate": model.sample_rate, "hop": model.hop}
        if isinstance(model.spec, NetworkSpec):
            return keys | {"instruments": model.spec.network_args.get("instruments")}
        if any(vars(member.spec)["note_network"] for member in model.each_target):
            keys["note_network"] = None
        return keys | {"separator_from": self.source, "estimator_from": self.source}

    def fill_defaults(self, stack: Layers) -> None:
        """Set the objective, the targets and the output folder, unless the user has."""
        document = stack.document
        given = {key.partition(".")[0] for key in stack.given}
        if not document.get("objective") and (objective := self.objective()):
            document["objective"] = objective
        if not isinstance(self.model.spec, NetworkSpec):
            # `random` asks for a new half. An empty key, as in a copied recipe, asks for nothing.
            for key in ("separator_from", "estimator_from"):
                if document[key] is None:
                    document[key] = self.source
                    stack.given.discard(key)
            if not document.get("targets") and tuple(self.model.targets) != (VOCALS,):
                document["targets"] = list(self.model.targets)
            if "pitch_ranges" not in given and (ranges := self._pitch_ranges(document)):
                document["pitch_ranges"] = ranges
        if "output_folder" not in given or document["output_folder"] is None:
            dataset = _text_of(document, "dataset") or Settings.dataset
            seed = _text_of(document, "seed") or Settings.seed
            path = Path(self.source)
            name = path.absolute().parent.name if path.name == "model.safetensors" else path.name
            name = re.sub(r"[^\w.-]", "_", name.removesuffix(".safetensors"))[:100]
            document["output_folder"] = f"results/{dataset}/tuned-{name}-{seed}"

    def _pitch_ranges(self, document: Mapping[str, Any]) -> dict[str, list[float] | None]:
        """For the targets whose name would not tell whether they have a pitch."""
        key = document.get("targets") or VOCALS
        if not isinstance(key, str | list | dict):
            return {}
        usual = {target.name: target.pitch_range for target in parse_targets(key)}
        ranges: dict[str, list[float] | None] = {}
        for member in self.model.each_target:
            assert isinstance(member, JointModel)
            if member.target in usual and member.gives_pitch != bool(usual[member.target]):
                span = [float(member.grid.lowest_hz), float(member.grid.highest_hz)]
                ranges[member.target] = span if member.gives_pitch else None
        return ranges


def learns_nothing_new(document: Mapping[str, Any]) -> bool:
    """Whether each half that is not frozen starts out trained, and no new network joins them."""
    if document.get("network") or document.get("note_network") is not None:
        return False
    frozen = {half: document.get(f"freeze_{half}") for half in HALF_KINDS}
    halves = [half for half, layers in frozen.items() if not layers or isinstance(layers, list)]
    return bool(halves) and all(
        has_trained_start(half, str(document.get(half)), _text_of(document, f"{half}_from"))
        for half in halves
    )


def lower_rates(stack: Layers) -> None:
    """Those that the user has not set. A new model's rates would undo what the weights know."""
    document = stack.document
    for key in layers.RATES:
        if key not in stack.given and isinstance(document.get(key), int | float):
            document[key] = float(f"{document[key] * _RATE_SHARE:.6g}")
    if "lr" not in document and "opt_class" not in document:
        document["lr"] = _ADAMS_RATE * _RATE_SHARE


def _text_of(document: Mapping[str, Any], key: str, depth: int = 0) -> str | None:
    """A key's value, before the document's references have been resolved."""
    node = document.get(key)
    if tag_of(node) == "!ref" and depth < len(document):
        return re.sub(r"<(\w+)>", lambda m: _text_of(document, m[1], depth + 1) or "", str(node))
    if not isinstance(text := as_written(node), str | None):
        raise MajlError(f"{key} must be text, not {to_plain(node)!r}.")
    return text

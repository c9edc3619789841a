"""Writes a release's archive, such as release_e31ae4a.tar.xz, with that release's own code.

mkdir RELEASE && git archive e31ae4a | tar x -C RELEASE
PYTHONPATH=RELEASE:RELEASE/tests python tests/compatibility/make_archive.py e31ae4a

Private modules are imported from where that release had them.
"""

import contextlib
import json
import re
import runpy
import shutil
import sys
import tarfile
import tempfile
from dataclasses import asdict
from functools import partial
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import soundfile
import surface
import torch
import yaml
from helpers import ROOT, make_mir1k, tone, write_audio, write_text

import majl_plugins as majl
from majl_plugins.cli.main import main

BRIEF = {
    **{"data_folder": "MIR-1K", "segment_seconds": 0.3, "batch_size": 2, "max_steps": 4},
    **{"steps_per_epoch": 2, "precision": "fp32", "device": "cpu", "noprogressbar": True},
}
TINY = {
    "estimator_args": {"width": 2},
    "separator_args": {"widths": [4, 4], "bands": [[512, 64]], "lstm_size": 2},
}
RUNS = {
    "majl": BRIEF | {"labelled_singers": 2} | TINY,
    "stacked_unet": BRIEF | {"network_args": {"width": 2, "depth": 2}},
}
ONE_STEP = BRIEF | {"max_steps": 1, "tensorboard": False, "eval_precision": "fp32"}
# A user's own classes, which take the package's among their arguments.
OWN_MODELS = """import torch
from majl_plugins import PitchEstimator, Separator


class Wrapper(Separator):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, mixture):
        return self.inner(mixture)


class OnGrid(PitchEstimator):
    def __init__(self, grid, rules):
        super().__init__()
        self.grid, self.layer = grid, torch.nn.Conv1d(1, grid.bins, 9, 320, 4)

    def forward(self, audio):
        return self.layer(torch.nn.functional.pad(audio, (0, 1))[:, None]).transpose(1, 2)
"""
OWN_RECIPE = """extends: majl.yaml
separator: !new:own_models.Wrapper
  inner: !new:majl_plugins.CompactSeparator {widths: [4, 4], bands: [[512, 64]], lstm_size: 2}
estimator: !new:own_models.OnGrid
  grid: !new:majl_plugins.PitchGrid {cents_per_bin: 100, bins: 60}
  rules: !new:majl_plugins.NoteRules
method: naive
"""


def private(module):
    return import_module(f"majl_plugins.{module}")


def write_json(path, content):
    path.write_text(json.dumps(content, indent=1))


def stop_run(folder, name, stage, recipe, **settings):
    """Keep a run as Ctrl-C leaves it, at the first checkpoint of that stage."""
    brain = private("training.brain").JointBrain
    save = brain._save_intra_epoch_ckpt

    def save_and_stop(self):
        save(self)
        if self.folder.name == stage:
            raise KeyboardInterrupt

    brain._save_intra_epoch_ckpt = save_and_stop
    with contextlib.suppress(KeyboardInterrupt):
        majl.train(recipe, **settings, output_folder=name)
    brain._save_intra_epoch_ckpt = save
    left_out = shutil.ignore_patterns("scratch", "log.txt", ".lock", "tensorboard")
    shutil.copytree(name, folder / name, ignore=left_out)


def fill_3dd34c8(folder):
    make_mir1k(Path("MIR-1K"))
    expected = {}
    for name, settings in RUNS.items():
        results = majl.train(name, **settings, output_folder=name)
        model = shutil.copy(f"{name}/model.safetensors", folder / f"{name}.safetensors")
        vocals = majl.separate(tone(220, 0.5), 16000, majl.load_model(model)).vocals
        expected[name] = {"settings": settings, "results": results, "vocals": np.std(vocals).item()}
    write_json(folder / "expected.json", expected)
    stop_run(folder, "stopped", "stage2", "majl", **RUNS["majl"])
    shutil.rmtree(folder / "stopped/stage1/checkpoints")
    shutil.copytree(ROOT / "hparams", folder / "hparams")
    shutil.copytree(ROOT / "docs/example_plugin", folder / "example_plugin")


def fill_e31ae4a(folder):
    """What the release before left, and all that this one added."""
    fill_3dd34c8(folder)
    shutil.copytree(ROOT / "docs/example_task", folder / "example_task")
    for path in ROOT.glob("recipes/**/*.yaml"):
        if "extends" in yaml.load(text := path.read_text(), yaml.BaseLoader):
            write_text(folder / path.relative_to(ROOT), text)
    expected = json.loads((folder / "expected.json").read_text())
    expected["majl"]["history"] = json.loads(Path("majl/stage2/history.json").read_text())
    expected["songs"] = add_exports_and_songs(folder)
    expected["own"] = add_own_classes(folder)
    expected["study"] = add_study(folder)
    expected["every_key"] = add_every_key(folder)
    add_surface(folder)
    expected["examples"] = train_examples()
    write_json(folder / "expected.json", expected)


def add_exports_and_songs(folder):
    cascade = majl.load_model("majl")
    torch.manual_seed(0)
    private("plugins.building").add_note_network(cascade, {"width": 4})
    majl.save_model(cascade.eval(), folder / "cascade.safetensors")
    write_audio(folder / "song.flac", tone(np.repeat([220, 330], 4000), 0.5))
    words = {
        "cascade": "--voicing-threshold 0 --viterbi --pitch-bends --bpm 90 --format flac",
        "stacked_unet": "--fmin 100 --step-ms 10 --quality best --format flac",
    }
    heard = {}
    with contextlib.chdir(folder):
        for name, flags in words.items():
            model = majl.load_model(f"{name}.safetensors")
            majl.export_model(model, f"{name}.onnx")
            command = f"separate song.flac -o songs/{name} --model {name}.onnx {flags}"
            assert main(command.split()) == 0
            found = majl.separate(
                *soundfile.read("song.flac"),
                majl.load_exported(f"{name}.onnx"),
                majl.Options(voicing_threshold=0),
            )
            heard[name] = {
                "flags": flags,
                "vocals": found.vocals[::100].tolist(),
                "confidence": found.pitch.confidence.tolist(),
                "notes": [list(map(float, note)) for note in found.notes],
            }
    return heard


def add_own_classes(folder):
    """Classes given in Python, or among a model's arguments, are stored by their full paths."""
    for home in (Path(), folder):
        write_text(home / "own_models.py", OWN_MODELS)
        write_text(home / "own.yaml", OWN_RECIPE)
    settings = ONE_STEP | {"max_steps": 4}
    classes = {"opt_class": partial(majl.Muon, lr=0.01), "brain": majl.JointBrain}
    results = majl.train("own.yaml", **settings, **classes, output_folder="own")
    shutil.copy("own/model.safetensors", folder / "own.safetensors")
    stop_run(folder, "own_stopped", "stage1", "own.yaml", **settings, **classes)
    return {"settings": settings, "results": results}


def add_study(folder):
    plan = {"split": "valid", "seeds": [1], "arms": {"plain": {"method": "naive"}}}
    plan["shared"] = ONE_STEP | TINY
    write_text(folder / "plan.yaml", yaml.dump(plan))
    command = f"study study.yaml --plan {folder}/plan.yaml --records {folder}/records"
    assert main([*command.split(), "--data_folder", "MIR-1K"]) == 0
    summary = folder / "records/plan/summary.md"
    figures = re.findall(r"-?\d+\.\d+", summary.read_text())
    summary.unlink()
    return figures


def add_every_key(folder):
    """A recipe that gives each key which majl.yaml leaves out, at its default."""
    defaults = asdict(private("training.settings").Settings())
    options = private("training.run_options")
    defaults |= {key: options._DEFAULTS[key] for key in sorted(options.NAMES)}
    given = yaml.load((ROOT / "hparams/majl.yaml").read_text(), yaml.BaseLoader)
    keys = {key: value for key, value in defaults.items() if key not in given}
    keys |= {"augmentation": defaults["augmentation"], "skip_nonfinite_grads": True}
    keys = json.loads(json.dumps(keys | ONE_STEP | TINY))
    path = write_text(folder / "every_key.yaml", "extends: majl.yaml\n" + yaml.dump(keys))
    return majl.train(str(path), output_folder="every_key")


def add_surface(folder):
    manual = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    names = surface.public_names()
    for name in names.values():
        members = name["members"].items()
        name["members"] = {key: item for key, item in members if re.search(f"`{key}[`( ]", manual)}
    commands = ["separate", "transcribe", "check", "audit", "evaluate", "export", "plugins"]
    commands += ["train", "study"]
    registry = private("plugins.registry")
    plugins = {
        kind: {name: surface.arguments(registry.installed().factory(kind, name)) for name in offers}
        for kind, offers in registry.installed().entries.items()
    }
    offered = {"names": names, "commands": {name: surface.flags(name) for name in commands}}
    write_json(folder / "surface.json", offered | {"hooks": registry.HOOKS, "plugins": plugins})


def train_examples():
    results = {}
    for script in sorted(ROOT.glob("docs/example_*/majl_*.py")):
        plugin = SimpleNamespace(**runpy.run_path(str(script)))
        private("plugins.registry").installed().add(plugin, script.stem)
        (recipe,) = script.parent.glob("*.yaml")
        name = script.parent.name
        results[name] = majl.train(str(recipe), **ONE_STEP, output_folder=name)
    return {"settings": ONE_STEP, "results": results}


def anonymous(member):
    if "__pycache__" in member.name:
        return None
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    (release,) = sys.argv[1:]
    fill = {"3dd34c8": fill_3dd34c8, "e31ae4a": fill_e31ae4a}[release]
    target = Path(__file__).absolute().with_name(f"release_{release}.tar.xz")
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        Path("content").mkdir()
        fill(Path("content"))
        with tarfile.open(target, "w:xz") as archive:
            archive.add("content", ".", filter=anonymous)

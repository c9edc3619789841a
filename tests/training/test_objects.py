"""Objects in YAML, a Brain of the user's, and a script of the user's."""

import json
import re
import runpy
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import BRIEF, QUICK, ROOT, TINY, flags, write_text
from hyperpyyaml import load_hyperpyyaml

from majl_plugins import (
    CompactSeparator,
    MajlError,
    Separator,
    hookimpl,
    load_model,
    run_recipe,
    train,
)
from majl_plugins.cli.main import main
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.config.settings import settings_class

MODULE = """
import torch
from majl_plugins import JointBrain, Objective, Separator, Weighting

class Net(Separator):
    def __init__(self, taps=3, body=None):
        super().__init__()
        self.filter = torch.nn.Conv1d(1, 1, taps, padding="same")
        self.body = body or torch.nn.Identity()

    def forward(self, mixture):
        return self.body(self.filter(mixture[:, None]))[:, 0]

class Sum(Weighting):
    def __init__(self, grid, mark):
        super().__init__(grid)
        self.mark = mark

    def forward(self, step):
        loss = step.separation_loss.mean() + step.pitch_loss.mean()
        return loss, {"mark": torch.tensor(self.mark)}

class Quiet(Objective):
    def forward(self, batch, progress):
        return self.model.predict(batch.mixture).target.abs().mean(), {}

class Brain(JointBrain):
    own_keys = ("penalty",)

    def compute_objectives(self, predictions, batch, stage):
        loss = predictions[0] * 0 + self.hparams.penalty * self.hparams.batch_size
        return super().compute_objectives((loss, {}), batch, stage)
"""


@pytest.fixture
def mine(mir1k, tmp_path, monkeypatch):
    """Trains from a file in another folder than the current one, which holds `mine.py`."""
    monkeypatch.chdir(write_text(tmp_path / "here/mine.py", MODULE).parent)

    def start(text, **changes):
        path = write_text(tmp_path / "recipes/recipe.yaml", f"extends: majl.yaml\n{text}")
        settings = BRIEF | {"estimator_args": TINY["estimator_args"], "output_folder": "run"}
        return train(path, **settings | changes, data_folder=mir1k)

    yield start
    sys.modules.pop("mine", None)


def first_epoch():
    return json.loads(Path("run/stage1/history.json").read_text())[0]


def test_plain_hyperpyyaml_builds_the_main_recipe():
    values = load_hyperpyyaml((ROOT / "hparams/majl.yaml").read_text())
    assert isinstance(values["separator"], Separator)
    assert values["method"](values["estimator"].grid).grid.bins == 192
    assert values["opt_class"](values["separator"].parameters()).defaults["lr"] == 0.004


def test_a_registered_class_is_the_same_as_its_name(tmp_path):
    text = "extends: demo.yaml\nseparator: !new:majl_plugins.CompactSeparator {lstm_size: 8}"
    path = str(write_text(tmp_path / "a.yaml", text))
    settings = load_hparams(path, {"separator_args": {"passes": 2}}).settings
    assert (settings.separator, settings.separator_args) == (
        "compact",
        {"lstm_size": 8, "passes": 2},
    )
    settings = load_hparams("majl", {"separator": partial(CompactSeparator, passes=2)}).settings
    assert settings.separator_args == {"passes": 2}
    assert settings.output_folder == "results/mir1k/compact-compact-dwhs_plus-1"


def test_a_class_in_the_current_folder_trains_resumes_and_loads_only_when_given(mine, registry):
    text = "separator: !new:mine.Net {taps: 5}\nmethod: !name:mine.Sum {mark: 7.0}"
    results = mine(text, labelled_singers=2)
    assert first_epoch()["train"]["mark"] == 7
    assert train("run/hyperparams.yaml") == results
    net = sys.modules.pop("mine").Net
    with pytest.raises(MajlError, match=r"'mine\.Net'.*register.*classes=\[Net\]"):
        load_model("run")
    assert "mine" not in sys.modules
    assert load_model("run", classes=[net]).separator.filter.kernel_size == (5,)

    class Plugin:
        @hookimpl
        def majl_separators(self):
            return {"later": net}

    registry.add(Plugin(), "later")
    assert isinstance(load_model("run").separator, net)


def test_objects_may_be_nested_and_built_under_other_keys(mine):
    text = (
        "gate: !new:torch.nn.PReLU {init: 0.5}\nmodel: !new:mine.Net [7, !ref <gate>]\n"
        "separator: !ref <model>\nobjective: !name:mine.Quiet"
    )
    mine(text, lr=0)
    net = sys.modules["mine"].Net
    with pytest.raises(MajlError, match=r"classes=\[PReLU\]"):
        load_model("run", classes=[net])
    separator = load_model("run", classes=[net, torch.nn.PReLU]).separator
    assert (separator.filter.kernel_size, separator.body.weight.item()) == ((7,), 0.5)
    with pytest.raises(MajlError, match="separator_args was"):
        mine(text.replace("0.5", "0.1"), lr=0)


def test_a_brain_of_the_users_reads_its_own_keys(mine):
    text = "separator: !new:mine.Net\nbrain: !name:mine.Brain\npenalty: 1.5"
    mine(text)
    assert first_epoch()["train"] == {"loss": 3}
    with pytest.raises(MajlError, match=r"penalty was 1\.5, now 2"):
        mine(text, penalty=2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("separator: !new:mine.Nett", "no class or function mine.Nett"),
        ("separator: !new:broken.Net", "importing broken.Net failed with ZeroDivisionError"),
        ("separator: !new:mine.Net {tap: 1}", "Did you mean 'taps'"),
        ("separator: !new:torch.nn.ReLU", "must subclass majl_plugins.Separator"),
        ("separator: !new:mine.Net {taps: 1}\nseparator_args: {taps: 2}", "taps is given twice"),
        ("a: !new:torch.nn.PReLU\nseparator_args: {b: [!ref <a>, !ref <a>]}", "cannot share"),
        ("brain: !name:mine.Net", "subclass of majl_plugins.JointBrain"),
        ("brain: !name:mine.Brain\npenalti: 1", "Unknown key 'penalti'.*own_keys"),
        ("opt_class: !new:torch.optim.SGD", "write !name:torch.optim.SGD"),
    ],
)
def test_a_bad_object_is_named_in_one_line(mine, text, cause):
    write_text(Path("broken.py"), "1 / 0")
    with pytest.raises(MajlError, match=cause) as caught:
        mine(text)
    assert "\n" not in str(caught.value)


def test_the_example_for_speechbrain_users_runs_as_written(mir1k, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    page = (ROOT / "docs/plugins.md").read_text("utf-8").partition("## Coming from SpeechBrain")[2]
    for name, text in re.findall(r"(?s)```\w+\n# (\S+)\n(.*?)```", page):
        write_text(Path(name), text)
    (command,) = re.findall(r"```sh\nmajl (.*)", page)
    assert main([*command.split(), "--segment_seconds", "0.3"]) == 0
    assert runpy.run_path("load.py")["model"].separator.layers[0].out_channels == 8
    del sys.modules["my_models"]
    assert "train size" in Path("results/mine/train_log.txt").read_text()


def test_the_docs_name_every_key_and_run_option():
    pages = [ROOT / "docs" / f"{name}.md" for name in ("training", "plugins")]
    named = set(re.findall(r"`(\w+)`", "".join(page.read_text("utf-8") for page in pages)))
    assert (
        named | {f"{key}_args" for key in named} >= settings_class().key_names() | run_options.NAMES
    )


def test_a_script_may_leave_steps_out_and_add_them_later(mir1k, tmp_path, monkeypatch):
    out = tmp_path / "run"
    settings = QUICK | {"data_folder": mir1k, "output_folder": out, "labelled_singers": 2}
    monkeypatch.setattr(sys, "argv", ["train.py", "majl.yaml", *flags(settings)])

    def stages_after(steps):
        with pytest.raises(SystemExit, match="0"):
            run_recipe("mir1k", steps)
        return list(json.loads((out / "results.json").read_text())), (
            out / "pseudo_labels"
        ).exists()

    assert stages_after(lambda experiment: experiment.train(stage=1)) == (["stage1"], False)
    assert stages_after(lambda experiment: experiment.pseudo_label()) == (["stage1"], True)
    assert stages_after(None) == (["stage1", "stage2"], True)

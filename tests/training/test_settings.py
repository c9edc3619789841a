import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pytest
from helpers import ROOT, write_text

from majl_plugins import MajlError, Objective, Settings, hookimpl, train
from majl_plugins.cli.main import main
from majl_plugins.plugins.registry import installed
from majl_plugins.training.config.hparams import load_hparams, parse_overrides
from majl_plugins.training.config.layers import PACKAGED, PRESETS, read_files


def settings(name, *words):
    return load_hparams(str(name), parse_overrides(list(words))).settings


@pytest.mark.parametrize(
    "path",
    sorted([*ROOT.glob("hparams/**/*.yaml"), *ROOT.glob("recipes/produced/*.yaml")]),
    ids=lambda path: path.stem,
)
def test_every_file_loads_and_names_its_own_folder(path):
    assert settings(path).output_folder.startswith("results/")


def test_overrides_reach_references_and_merge_into_mappings():
    chosen = settings(
        "karaoke", "--lr=1e-3", "--augmentation", "{gain_db: 1}", "--data_folder", "a=b: #1"
    )
    assert chosen.opt_class.keywords["lr"] == 0.001
    assert (chosen.augmentation.gain_db, chosen.augmentation.eq_db) == (1, 7)
    assert chosen.data_folder == "a=b: #1"


def test_another_plugin_does_not_inherit_arguments():
    assert settings("asteroid.yaml", "--separator", "unet").separator_args == {}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--max_minuts 3", "Did you mean '--max_minutes'"),
        ("--separator compakt", "Did you mean 'compact'"),
        ("--method dhws", "Did you mean 'dwhs'"),
        ("--dataset mir-1k", "Did you mean 'mir1k'"),
        ("--method_args {warmpu:}", "Did you mean 'warmup'"),
        ("--augmentation {gian_db:}", "Did you mean 'gain_db'"),
        ("--batch_size many", "batch_size must be a whole number"),
        ("--max_minutes 0", "must be above 0"),
        ("--confidence_threshold 70", "from 0 to 1"),
        ("--lr fast", "optimizer"),
        ("--precision fp16 --device cpu", "needs a GPU"),
        ("--freeze_separator --freeze_estimator", "Nothing is left to train"),
        ("--freeze_separator [decoder]", "Did you mean 'decoders'"),
        ("--max_steps", "max_steps must be a whole number, not True"),
        ('--augmentation {"balance_db":3}', "augmentation.balance_db must be [lowest, highest]"),
        ('--augmentation {"eq_share":true}', "augmentation.eq_share must be a number"),
        ("--augmentation 3", "augmentation must be a mapping"),
        ("--teacher [[]]", "teacher must be text"),
        ("--blur_cents -1", "blur_cents must be 0 or more"),
        ("--train_logger log.txt", "train_logger must be a SpeechBrain logger"),
        ("--grad_accumulation_factor 0", "grad_accumulation_factor must be above 0"),
        ("--precision fp8", "precision must be 'auto', 'fp32', 'bf16' or 'fp16'"),
        ("--jit", "jit is not supported"),
        ("--data_parallel_backend", "torchrun"),
        ("--distributed_launch", "torchrun"),
        ("--eval_precision fp16 --device cpu", "needs a GPU"),
        ("--log_config a.yaml", "log_config is not supported"),
        ("--skip_nonfinite_grads false", "cannot be turned off"),
        ("--compile", "compile is not supported"),
        ("--auto_mix_prec --device cpu", "needs a GPU"),
        ("--data_folder --debug", "--data_folder needs a path"),
        ("--weight_averaging 1", "weight_averaging must be below 1"),
        ("stray", "Expected --key value"),
    ],
)
def test_bad_settings_stop_the_run(tmp_path, capsys, words, cause):
    assert main(["train", "majl.yaml", *words.split(), "--output_folder", str(tmp_path)]) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("extends: majl.yaml\nbatchsize: 3", "Did you mean 'batch_size'"),
        ("extends: mine.yaml", "extends itself"),
        ("seed: [1", "not valid YAML"),
        ("data_folder: !PLACEHOLDER", "data_folder.*PLACEHOLDER"),
        ("", "expected YAML"),
    ],
)
def test_a_bad_file_is_named(tmp_path, text, cause):
    with pytest.raises(MajlError, match=f"mine.yaml: .*{cause}"):
        settings(write_text(tmp_path / "mine.yaml", text))


@pytest.mark.parametrize("name", ["1e-3", "007", "1.10", "0x1F", "2024-01-05", "no", "1:30", "1_0"])
def test_a_path_stays_text(tmp_path, name):
    flagged = settings("majl", "--output-folder", name, f"--data_folder={name}", "--teacher", name)
    lines = [f"{key}: {name}" for key in ("output_folder", "data_folder", "teacher")]
    lines += [f"extra_datasets: {{songs: {name} , voices: {{folder: {name} }}}}"]
    written = settings(write_text(tmp_path / "mine.yaml", "\n".join(lines)))
    for chosen in (flagged, written):
        assert (chosen.output_folder, chosen.data_folder, chosen.teacher) == (name, name, name)
    assert written.extra_datasets == {"songs": name, "voices": {"folder": name}}


def test_the_home_folder_is_expanded_in_every_path(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write_text(tmp_path / "base.yaml", "root: ~/runs\noutput_folder: !ref <root>/a")
    write_text(
        tmp_path / "mine.yaml",
        "extends: ~/base.yaml\ndataset_args: {metadata: ~/meta}\nteacher: [~/one, shipped]\n"
        "train_logger: !new:speechbrain.utils.train_logger.FileTrainLogger\n"
        "  save_file: !ref <output_folder>/train.txt",
    )
    chosen = settings("~/mine.yaml", "--data_folder=~")
    assert (chosen.output_folder, chosen.data_folder) == (f"{tmp_path}/runs/a", str(tmp_path))
    assert chosen.dataset_args == {"metadata": f"{tmp_path}/meta"}
    assert chosen.teacher == [f"{tmp_path}/one", "shipped"]
    assert chosen.train_logger[0].save_file == f"{tmp_path}/runs/a/train.txt"


def test_the_list_of_presets_is_that_of_the_folder():
    def chosen(name):
        return (layer["dataset"] for _, layer in read_files(name) if "dataset" in layer)

    names = [path.relative_to(PACKAGED).as_posix() for path in PACKAGED.rglob("*.yaml")]
    assert {name: [*chosen(name)][-1] for name in names} == PRESETS


def test_a_mapping_of_losses_replaces_the_files(tmp_path):
    mine = write_text(tmp_path / "mine.yaml", "separation_loss: {l1: 1, snr: 2}")
    assert settings(mine, "--separation_loss", "{mse: 1}").separation_loss == {"mse": 1}


@dataclass(frozen=True)
class WarmSettings(Settings):
    temperature: float = 1.0
    shape: Callable[..., object] = abs


class Warm(Objective):
    def __init__(self, model, recipe_settings: "WarmSettings"):
        super().__init__(model)
        self.settings = recipe_settings

    def forward(self, batch, progress):
        loss = self.model.separate(batch.mixture).abs().mean()
        return loss, {"temperature": self.settings.temperature, "blur": self.settings.blur_cents}


class OutsidePackage:
    @hookimpl
    def majl_objectives(self):
        return {"warm": Warm}


def test_an_outside_system_declares_keys_of_its_own(run, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(installed().entries, "objective", dict(installed().entries["objective"]))
    installed().add(OutsidePackage(), "outside")
    keys = {"objective": "warm", "temperature": 3, "shape": partial(math.pow), "max_steps": 1}
    run(**keys, blur_cents=7)
    (epoch,) = json.loads((tmp_path / "run/stage1/history.json").read_text())
    assert (epoch["train"]["temperature"], epoch["train"]["blur"]) == (3, 7)
    assert "temperature has no effect" not in capsys.readouterr().out
    assert train(tmp_path / "run/hyperparams.yaml")["stage1"]["steps"] == 1
    for changes, cause in [
        ({"temperature": 2}, "temperature was 3.0, now 2.0"),
        ({"temperature": [1]}, "temperature must be a number"),
        ({"temprature": 2}, "Did you mean '--temperature'"),
        ({"objective": None}, "Unknown override '--temperature'"),
    ]:
        with pytest.raises(MajlError, match=cause):
            run(**keys | changes, blur_cents=7)


def test_the_engine_has_none_of_the_papers_keys():
    assert not {"method", "teacher", "confidence_threshold"} & Settings.key_names()

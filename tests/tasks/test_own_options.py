import numpy as np
import pytest
import torch
from helpers import tone, write_audio

from majl_plugins import (
    MajlError,
    Model,
    Options,
    Prediction,
    Task,
    export_model,
    hookimpl,
    separate,
)
from majl_plugins.cli.main import main


class Level(Model):
    task_name, sample_rate, hop = "greeting", 16000, 320

    def __init__(self):
        super().__init__()
        self.word, self.gain = "hello", torch.nn.Parameter(torch.ones(1))

    def predict(self, mixture):
        padded = torch.nn.functional.pad(mixture, (0, 1))
        return Prediction(mixture, padded[:, :: self.hop] * self.gain)


class Greeting(Task):
    exported_attributes = ("word",)

    def __init__(self, model):
        super().__init__(model)
        self.own_options = {"times": 1, "loud": False}

    def output_names(self, options):
        return ["greeting.txt"]

    def write(self, found, folder, song, options):
        text = " ".join([self.model.word] * self.option(options, "times"))
        (folder / "greeting.txt").write_text(text.upper() if self.option(options, "loud") else text)


@pytest.fixture(autouse=True)
def plugin(registry):
    class Plugin:
        @hookimpl
        def majl_tasks(self):
            return {"greeting": Greeting}

    registry.add(Plugin(), "greeting")


def test_an_outside_task_has_its_options_and_what_an_export_kept_for_it(tmp_path):
    export_model(Level(), tmp_path / "model.onnx")
    song, result = (
        write_audio(tmp_path / "song.wav", tone(220, 0.2)),
        tmp_path / "song/greeting.txt",
    )
    command = ["separate", str(song), "-o", str(tmp_path), "--model", str(tmp_path / "model.onnx")]
    assert main(command) == 0 and result.read_text() == "hello"
    chosen = [*command, "--option", "times=2", "--option", "loud=True"]
    assert main(chosen) == 1, "the file that is there is not what these options give"
    assert main([*chosen, "--overwrite"]) == 0 and result.read_text() == "HELLO HELLO"


@pytest.mark.parametrize(
    ("given", "problem"), [({"time": 2}, "Did you mean 'times'"), ({"times": "2.5"}, "like 1")]
)
def test_an_unknown_or_unfit_option_is_refused(given, problem):
    with pytest.raises(MajlError, match=problem):
        separate(np.zeros(99), 16000, Level(), Options(task=given))

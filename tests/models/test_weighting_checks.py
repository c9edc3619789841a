import json

import pytest
import torch
from helpers import QUICK

from majl_plugins import Weighting, check_weighting, hookimpl, train
from majl_plugins.cli.main import main
from majl_plugins.nn.devices import has_fast_bf16


class Numbers(Weighting):
    def forward(self, step):
        loss = step.separation_loss.mean() + step.progress * step.pitch_loss.mean()
        return loss, {"progress": step.progress, "frames": step.hz.shape[1]}


class Careless(Weighting):
    def __init__(self, grid):
        super().__init__(grid)
        self.unused, self.calls = torch.nn.Parameter(torch.ones(())), 0

    def forward(self, step):
        self.calls += 1
        return self.calls * step.separation_loss.sum() / step.trusted.sum(), {}


class Wordy(Numbers):
    def forward(self, step):
        return super().forward(step)[0], {"phase": "early"}


class Offer:
    @hookimpl
    def majl_weightings(self):
        return {"numbers": Numbers, "careless": Careless, "wordy": Wordy}


@pytest.fixture(autouse=True)
def _offer(registry):
    registry.add(Offer(), "test")


@pytest.mark.parametrize("name", ["pipeline", "naive", "dwhs", "dwhs_plus", "pareto", "numbers"])
def test_sound_weightings_pass(name, capsys):
    assert main(["plugins", "--check", name]) == 0
    report, has_bf16 = capsys.readouterr().out, has_fast_bf16(torch.device("cpu"))
    assert report.count("  ok ") == (5 if has_bf16 else 4)
    assert ("skipped mixed precision" in report) != has_bf16


@pytest.mark.parametrize(
    ("name", "finding"),
    [
        ("careless", "gradients: no gradient reaches the estimator, unused"),
        ("careless", "no trusted labels: the loss is not finite"),
        ("careless", "saving and loading: a resumed run's loss would differ"),
        ("wordy", "The statistic 'phase' must be a number or a tensor, not str"),
    ],
)
def test_each_fault_is_found(name, finding):
    with pytest.raises(AssertionError, match=finding):
        check_weighting(name)


def test_plain_numbers_are_logged_as_means(mir1k, tmp_path):
    train("majl.yaml", method="numbers", data_folder=mir1k, output_folder=tmp_path / "run", **QUICK)
    history = json.loads((tmp_path / "run/stage1/history.json").read_text())
    logged = [(epoch["train"]["progress"], epoch["train"]["frames"]) for epoch in history]
    assert logged == [((0 + 1 / 4) / 2, 16), ((2 / 4 + 3 / 4) / 2, 16)]

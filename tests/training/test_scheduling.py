"""Other libraries' optimisers and schedulers."""

import io
import json
from functools import partial

import pytest
import torch
from helpers import write_text
from speechbrain.nnet import schedulers as sb
from torch.optim import lr_scheduler

from majl_plugins import MajlError, Muon
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.optimizers import build_optimizer, build_schedule, check_optimizer
from majl_plugins.training.progress import Progress

MERITS = (5, 6, 4, 4)


def rates(source, interval):
    """Of four epochs of two steps. Everything is built anew and restored after each epoch."""
    found, states = [], None
    for epoch, merit in enumerate(MERITS, 1):
        groups = [{"params": [torch.zeros(1, requires_grad=True)], "lr": lr} for lr in (1.0, 3.0)]
        optimizer = torch.optim.SGD(groups)
        holders = optimizer, (schedule := build_schedule(source, optimizer, interval))
        for holder, state in zip(holders, states or (), strict=False):
            holder.load_state_dict(state)
        for step in (2 * epoch - 1, 2 * epoch):
            schedule.before_step(Progress(8, None, 2))
            first, second = (group["lr"] for group in optimizer.param_groups)
            assert second == pytest.approx(3 * first)
            found.append(first)
            optimizer.step()
            if not schedule.moves_by_epoch:
                schedule.advance(step)
        if schedule.moves_by_epoch:
            schedule.advance(epoch, merit)
        torch.save([holder.state_dict() for holder in holders], file := io.BytesIO())
        states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    return found


def twice(*values):
    return [value for value in values for _ in range(2)]


PLATEAU = partial(lr_scheduler.ReduceLROnPlateau, factor=0.5, patience=0)


@pytest.mark.parametrize(
    ("source", "interval", "expected"),
    [
        (partial(lr_scheduler.ExponentialLR, gamma=0.5), None, twice(1, 0.5, 0.25, 0.125)),
        (partial(lr_scheduler.MultiStepLR, milestones=[3]), "step", [1] * 3 + [0.1] * 5),
        (PLATEAU, None, twice(1, 1, 1, 0.5)),
        (partial(PLATEAU, mode="max"), None, twice(1, 1, 1, 0.5)),
        (sb.NewBobScheduler(1.0), None, twice(1, 1, 1, 0.5)),
        (sb.ReduceLROnPlateau(patience=0, dont_halve_until_epoch=1), None, twice(1, 1, 1, 0.5)),
        (sb.LinearScheduler(1.0, 0.25, 4), None, twice(1, 0.75, 0.5, 0.25)),
        (sb.NoamScheduler(2.0, 4), None, [1, 0.5, 1, 1.5, 2, *(4 / n**0.5 for n in (5, 6, 7))]),
        (sb.InverseSquareRootScheduler(4), None, [1, *[0.5] * 4, *(n**-0.5 for n in (5, 6, 7))]),
        (sb.CyclicLRScheduler(1, 3, 2), None, [1, 2, 3, 2, 1, 2, 3, 2]),
        (sb.WarmCoolDecayLRSchedule(4, 4, 1, 99, 1), None, [1, 1, 2, 3, 4, 4, 4, 4]),
    ],
)
def test_schedulers_give_their_rates_across_checkpoints(source, interval, expected):
    assert rates(source, interval) == pytest.approx(expected)


def test_every_torch_optimiser_is_accepted_but_the_sparse_one():
    for name in torch.optim.__all__:
        kind, matrix = getattr(torch.optim, name), [torch.ones(2, 2, requires_grad=True)]
        if name == "SparseAdam":
            with pytest.raises(MajlError, match="does not support dense gradients"):
                check_optimizer(Settings(opt_class=kind), matrix, {})
        elif isinstance(kind, type) and name != "Optimizer":
            check_optimizer(Settings(opt_class=kind), matrix, {})


def test_the_rate_reaches_another_optimiser_and_a_useless_key_is_refused(tmp_path):
    path = str(write_text(tmp_path / "a.yaml", "extends: majl\nopt_class: !name:torch.optim.AdamW"))

    def arguments(name, **overrides):
        return load_hparams(name, overrides).settings.opt_class.keywords

    assert arguments(path) == {"lr": 0.004}
    assert (
        arguments(path, lr=0.1)
        == arguments("majl", opt_class=torch.optim.SGD, lr=0.1)
        == {"lr": 0.1}
    )
    with pytest.raises(MajlError, match="--matrix_lr would have no effect"):
        arguments(path, matrix_lr=0.1)
    with pytest.raises(MajlError, match="--lr would have no effect"):
        arguments("majl", opt_class=partial(torch.optim.SGD, lr=0.2), lr=0.1)


@pytest.mark.parametrize("kind", [torch.optim.AdamW, partial(Muon, matrix_lr=0.5)])
def test_vectors_can_be_spared_the_weight_decay(kind):
    tensors = [torch.ones(shape, requires_grad=True) for shape in ((16,), (16, 16))]
    settings = Settings(opt_class=partial(kind, lr=0.5, weight_decay=0.2))
    optimizer = build_optimizer(settings, tensors, spare_vectors=True)
    for tensor in tensors:
        tensor.grad = torch.zeros_like(tensor)
    optimizer.step()
    assert [tensor.mean().item() for tensor in tensors] == pytest.approx([1, 0.9])


def test_a_run_resumes_its_scheduler(run, tmp_path):
    logger = f"!new:speechbrain.utils.train_logger.FileTrainLogger ['{tmp_path}/train.txt']"
    recipe = write_text(
        tmp_path / "a.yaml",
        f"extends: majl.yaml\ntrain_logger: {logger}\nopt_class: !name:torch.optim.SGD\nlr: 0.008\n"
        "lr_schedule: !name:torch.optim.lr_scheduler.StepLR {step_size: 2, gamma: 0.5}",
    )
    for steps in (1, 3):
        run(recipe=recipe, steps_per_epoch=1, max_steps=steps)
    lines = [line for line in (tmp_path / "train.txt").read_text().splitlines() if "epoch" in line]
    assert [float(line.split("lr: ")[1].split()[0]) for line in lines] == [0.008, 0.008, 0.004]


def test_an_optimiser_that_needs_a_closure_trains(run, tmp_path):
    searching = partial(torch.optim.LBFGS, lr=40, max_iter=2)
    run(opt_class=searching, method="naive", max_steps=1, precision="fp32")
    state = torch.load(next(tmp_path.glob("run/stage1/checkpoints/*/optimizer.ckpt")))["state"][0]
    assert state["func_evals"] == 2 and state["d"].norm() > 0
    assert json.loads((tmp_path / "run/results.json").read_text())["stage1"]["skipped_steps"] == 0

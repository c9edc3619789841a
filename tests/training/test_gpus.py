"""Precision, memory and the backend of a run, as far as they can be tried without a GPU."""

import inspect
import os
import runpy
import sys

import pytest
import speechbrain
import torch
from helpers import ROOT, weights
from pretend_device import DEVICE

from majl_plugins import JointBrain, MajlError, StepDecay
from majl_plugins.models.estimators.compact import CompactEstimator
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.progress import EpochLoader, Progress, usual_workers


def limit_memory(patch, most, from_step=0):
    """From that step on, a batch of more samples runs out of memory."""
    forward = JointBrain.compute_forward

    def limited(brain, batch, stage):
        if batch.mixture.numel() > most and brain.progress.counts.steps >= from_step:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return forward(brain, batch, stage)

    patch.setattr(JointBrain, "compute_forward", limited)


def test_a_run_out_of_memory_goes_on_with_the_flags_that_it_names(run, tmp_path, monkeypatch):
    plain = {"method": "naive", "precision": "fp32", "matrix_lr": 0, "ckpt_interval_steps": 1}
    plain |= {"steps_per_epoch": 4, "lr_schedule": StepDecay}
    run("whole", **plain)
    limit_memory(monkeypatch, 4800, from_step=1)
    with pytest.raises(
        MajlError, match=r"Out of memory.*--batch_size 1 --grad_accumulation_factor 2"
    ):
        run(**plain)
    for other in ({"batch_size": 4}, {"batch_size": 1, "seed": 2}):
        with pytest.raises(MajlError, match="other settings"):
            run(**plain | other)
    lowered = plain | {"batch_size": 1, "grad_accumulation_factor": 2}
    assert run(**lowered)["stage1"]["steps"] == 4
    whole, resumed = (weights(tmp_path / n)["estimator.output.weight"] for n in ("whole", "run"))
    assert torch.allclose(whole, resumed, atol=1e-5)
    with pytest.raises(MajlError, match=r"segment_seconds was 0\.3, now 0\.2"):
        run(**lowered | {"segment_seconds": 0.2})


def test_a_run_that_was_killed_before_it_saved_a_step_takes_smaller_batches(run, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(JointBrain, "compute_forward", lambda *_: sys.exit(137))
        run(max_steps=1)
    assert run(max_steps=1, batch_size=1, segment_seconds=0.1)["stage1"]["steps"] == 1


def test_an_fp32_run_resumes_in_fp16(gpu, run, tmp_path):
    # PyTorch's loss scaler needs it, on all devices but Apple's.
    gpu.has_float64 = True
    run(max_steps=1, precision="fp32", method="naive")
    assert run(max_steps=2, precision="fp16", method="naive", device=DEVICE)["stage1"]["steps"] == 2
    assert torch.load(next(tmp_path.glob("run/stage1/checkpoints/*/scaler.ckpt")))["scale"] > 1


def test_fp32_reaches_validation_testing_and_labelling(gpu, run, monkeypatch):
    seen, forward = set(), CompactEstimator.forward

    def spy(estimator, audio):
        seen.add((estimator.training, torch.is_autocast_enabled(audio.device.type)))
        return forward(estimator, audio)

    monkeypatch.setattr(CompactEstimator, "forward", spy)
    monkeypatch.setattr("majl_plugins.nn.placement.has_fast_bf16", lambda _: True)
    stage2 = {"labelled_singers": 3, "skip_stage1": True, "teacher": "karaoke"}
    run(max_steps=1, method="naive", precision="fp32", device=DEVICE, **stage2)
    assert seen == {(True, False), (False, False)}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"precision": "fp32"}, "auto"),
        ({"eval_precision": "fp32"}, "fp32"),
        ({"device": DEVICE, "precision": "fp16"}, "auto"),
        ({"device": DEVICE, "precision": "fp32", "eval_precision": "bf16"}, "bf16"),
    ],
)
def test_the_precision_of_the_scores(gpu, given, expected):
    options = run_options.complete_run_options({"device": "cpu"} | given)
    assert options["eval_precision"] == expected


@pytest.mark.parametrize(("has_nccl", "backend"), [(True, "nccl"), (False, "gloo")])
def test_gpus_without_nccl_use_gloo(monkeypatch, has_nccl, backend):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    assert run_options.complete_run_options({})["distributed_backend"] == backend


def test_speechbrain_still_calls_the_private_methods_that_the_brain_overrides():
    source = inspect.getsource(speechbrain.Brain)
    for name in ("_should_save_intra_epoch_ckpt", "_save_intra_epoch_ckpt", "_wrap_distributed"):
        theirs = inspect.signature(getattr(speechbrain.Brain, name))
        inspect.signature(vars(JointBrain)[name]).bind(*theirs.parameters)
        assert f"self.{name}(" in source


@pytest.fixture(scope="module")
def counting():
    return runpy.run_path(str(ROOT / "recipes/benchmarks/gpu_memory.py"))


def test_the_memory_count_follows_tensors_until_they_are_freed(counting):
    with counting["PeakMemory"]() as memory:
        x = torch.ones(1000, device="meta", requires_grad=True)
        # The first sine keeps `x`, and the second keeps the first's result. Views cost nothing.
        y = x.sin().sin().view(10, 100)
        (y.detach() + 1).neg()
    assert (memory.live, memory.peak) == (3 * 4000, 5 * 4000)


@pytest.mark.parametrize("name", ["jepoo", "resunet_crepe"])
def test_the_largest_paper_presets_fit_a_24_gb_card(counting, name):
    settings = load_hparams(f"paper/{name}", {}).settings
    assert settings.batch_size == 16
    assert 10 < counting["step_memory"](settings) / 2**30 < counting["LIMIT_GIB"]


def test_a_step_reads_its_statistics_and_norms_in_one_transfer(monkeypatch):
    progress, reads = Progress(1000, None, 1000), []
    for name in ("cpu", "item", "__float__"):
        read = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda x, read=read: reads.append(x) or read(x))
    for step in range(10):
        loss = torch.tensor(float("nan") if step == 9 else float(step))
        progress.record({"loss": loss, "frames": torch.tensor([True, False, False, False])})
        assert progress.read_step([torch.tensor(2.0), torch.tensor(3.0)]) == [2, 3]
        progress.finish_step()
    assert progress.finish_epoch({})["train"] == {"loss": 4, "frames": 0.25}
    assert len(reads) == 10


@pytest.mark.parametrize("method", ["dwhs", "dwhs_plus"])
def test_the_training_loop_waits_for_the_device_once_a_step(gpu, run, monkeypatch, method):
    waits, fit_batch = [], JointBrain.fit_batch

    def counted(brain, batch):
        before, loss = gpu.waits, fit_batch(brain, batch)
        waits.append(gpu.waits - before)
        return loss

    monkeypatch.setattr(JointBrain, "fit_batch", counted)
    run(max_steps=2, grad_accumulation_factor=2, device=DEVICE, method=method)
    assert waits == [0, 1, 0, 1]


class ProcessIds(torch.utils.data.Dataset):
    def __getitem__(self, key):
        return os.getpid(), key[1]


def test_workers_outlast_an_epoch():
    progress, seen = Progress(4, None, 2), []
    options = {"device": "cpu", "grad_accumulation_factor": 1}
    loader = EpochLoader(ProcessIds(), progress, Settings(batch_size=1, num_workers=1), options)
    for _ in range(2):
        for process, step in loader:
            seen.append((int(process), int(step)))
            progress.finish_step()
        progress.counts.history.append({"steps": progress.counts.steps})
    assert seen == [(seen[0][0], step) for step in range(4)] and seen[0][0] != os.getpid()


@pytest.mark.parametrize(
    ("device", "cores", "processes", "workers"),
    [("cpu", 2, 1, 0), ("cpu", 16, 1, 2), ("cuda:0", 16, 1, 15), ("cuda:1", 16, 4, 3)],
)
def test_workers_are_chosen_from_the_cores(monkeypatch, device, cores, processes, workers):
    monkeypatch.setattr("majl_plugins.training.progress.usable_cores", lambda: cores)
    monkeypatch.setattr("majl_plugins.training.progress.get_all_start_methods", lambda: ["fork"])
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(processes))
    assert usual_workers(device) == workers

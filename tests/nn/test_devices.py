"""Choosing a device and a precision. The pretend device stands in for a GPU."""

import numpy as np
import pytest
import torch
from helpers import tone, write_audio
from pretend_device import DEVICE
from torch import nn

from majl_plugins import MajlError, load_model, separate
from majl_plugins.cli.main import main
from majl_plugins.inference.chunking import Chunking
from majl_plugins.models.estimators.compact import CompactEstimator
from majl_plugins.nn.devices import choose_device, explaining_memory
from majl_plugins.nn.placement import check_precision, mixed_precision


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda x: x + torch.ones(2), "both the CPU and the pretend device"),
        (lambda x: x.double(), "no float64"),
        (lambda x: x.numpy(), "numpy"),
        (lambda x: x.to_mkldnn(), "no MPS kernel"),
    ],
)
def test_the_pretend_device_catches_what_a_gpu_would(gpu, fault, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        fault(torch.ones(2, device=DEVICE))


@pytest.mark.parametrize(
    ("cuda", "macos", "rank", "expected"),
    [
        (True, (15, 1), None, "cuda"),
        (False, (15, 1), None, "mps"),
        (False, (14, 6), None, "cpu"),
        (False, (15, 1), "0", "cpu"),
        (False, None, None, "cpu"),
    ],
)
def test_the_default_device(monkeypatch, cuda, macos, rank, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: bool(macos))
    monkeypatch.setattr(torch.backends.mps, "is_macos_or_newer", lambda *least: macos >= least)
    if rank:
        monkeypatch.setenv("LOCAL_RANK", rank)
    assert choose_device().type == expected


def test_bf16_is_refused_on_a_gpu_without_it(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: False)
    with pytest.raises(MajlError, match="Use --precision fp16 or fp32"):
        check_precision("bf16", torch.device("cuda"))


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
def test_any_recurrent_layer_keeps_its_small_gradients_in_bf16(gpu, kind):
    network = nn.ModuleList([nn.Linear(4, 4), kind(4, 4), nn.Linear(4, 4)]).to(DEVICE)
    first, recurrent, last = network
    x, device = torch.randn(5, 2, 4).to(DEVICE), torch.device(DEVICE)

    def gradient(context, dtype):
        with context:
            output = last(recurrent(first(x))[0])
        assert output.dtype == dtype
        return torch.autograd.grad(1e-9 * output.float().sum(), recurrent.weight_hh_l0)[0].cpu()

    exact = gradient(mixed_precision(network, "fp32", device), torch.float32)
    assert not gradient(torch.autocast(device.type, torch.bfloat16), torch.bfloat16).any()
    mixed = gradient(mixed_precision(network, "bf16", device), torch.bfloat16)
    assert (mixed - exact).norm() < 0.03 * exact.norm()


def test_a_failing_recurrent_layer_leaves_autocast_on(gpu):
    layer = nn.LSTM(4, 4).to(DEVICE)
    with mixed_precision(layer, "bf16", torch.device(DEVICE)):
        with pytest.raises(RuntimeError, match="input_size"):
            layer(torch.ones(1, 1, 3, device=DEVICE))
        assert torch.is_autocast_enabled("pretend")


@pytest.mark.parametrize("command", ["separate", "transcribe", "evaluate"])
def test_the_precision_switch_reaches_the_model(mir1k, tmp_path, monkeypatch, capsys, command):
    seen, forward = [], CompactEstimator.forward

    def spy(*arguments):
        seen.append(torch.is_autocast_enabled("cpu"))
        return forward(*arguments)

    monkeypatch.setattr(CompactEstimator, "forward", spy)
    song = write_audio(tmp_path / "a.wav", tone(220, 0.3))
    words = ["mir1k", mir1k] if command == "evaluate" else [song, "-o", tmp_path, "--overwrite"]
    words = [command, *map(str, words), "--model", "karaoke", "--device", "cpu", "--precision"]
    assert [main([*words, name]) for name in ("fp32", "bf16", "fp16")] == [0, 0, 1]
    assert seen == [False, True] and "fp16 needs a GPU" in capsys.readouterr().err
    if command == "separate":
        assert main([word for word in words if word != "--overwrite"] + ["fp32"]) == 1
        assert "other settings (--precision)" in capsys.readouterr().err


@pytest.mark.parametrize(("precision", "dtype"), [("fp32", torch.float32), ("fp16", torch.float16)])
def test_halves_that_run_in_turn_take_the_precision_too(gpu, monkeypatch, precision, dtype):
    monkeypatch.setattr("majl_plugins.nn.placement.has_fast_bf16", lambda _: True)
    model, seen = load_model("karaoke").to(DEVICE), set()
    model.eval_precision, model.separator.own_chunking = precision, Chunking()
    for layer in (model.separator.along_time.output, model.estimator.output):
        layer.register_forward_hook(lambda _, __, output: seen.add(output.dtype))
    separate(tone(220, 0.1), 16000, model)
    assert model.runs_in_turn and seen == {dtype}


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("Tried to allocate 2.00 GiB"),
        RuntimeError("MPS backend out of memory (MPS allocated: 17.5 GB)"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    ],
)
def test_separating_out_of_memory_says_what_to_do(gpu, error):
    def fail(*_):
        raise error

    model = load_model("karaoke").to(DEVICE)
    model.separator.register_forward_pre_hook(fail)
    with pytest.raises(MajlError, match=r"Out of memory.*--device.*--precision fp16"):
        separate(np.ones(100), 16000, model)


def test_only_a_lack_of_memory_is_called_one():
    with pytest.raises(MajlError, match=r"memory\. Less"), explaining_memory(lambda: "Less"):
        torch.empty(2**60, dtype=torch.uint8)
    with pytest.raises(RuntimeError, match="size"), explaining_memory(lambda: "Less"):
        torch.ones(2) + torch.ones(3)

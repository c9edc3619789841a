"""What is traced in place of an operation gives PyTorch's own result."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from majl_plugins.export.fourier import inverse_real_fft, real_fft
from majl_plugins.export.stand_ins import StandIns


def agree(function, *inputs):
    expected = function(*inputs)
    with StandIns():
        found = function(*inputs)
    torch.testing.assert_close(found, expected, atol=2e-4, rtol=1e-4)


@given(st.integers(2, 300) | st.sampled_from([1024, 2816]))
def test_the_fourier_transform_of_any_size(size):
    frames = torch.randn(2, 3, size)
    expected = torch.fft.rfft(frames)
    torch.testing.assert_close(torch.complex(*real_fft(frames, size)), expected, atol=2e-4, rtol=0)
    other = torch.randn_like(expected)
    back = inverse_real_fft(other.real, other.imag, size)
    torch.testing.assert_close(back, torch.fft.irfft(other, size), atol=1e-5, rtol=0)


@given(st.integers(1, 20), st.integers(1, 25), st.integers(0, 50), st.sampled_from([0, 1, -1]))
def test_unfolding(size, step, more, axis):
    signal = torch.randn(size + more, 3).movedim(0, axis)
    agree(lambda x: x.unfold(axis, size, step), signal)


@pytest.mark.parametrize(
    "options", [{}, {"normalized": True, "hop_length": 24}, {"win_length": 47, "hop_length": 10}]
)
@pytest.mark.parametrize("length", [None, 300])
def test_masking_between_torchs_stft_and_its_inverse(options, length):
    options = options | {"n_fft": 64, "window": torch.hann_window(options.get("win_length", 64))}

    def masked(audio):
        spectrum = torch.stft(audio, return_complex=True, **options)
        turned = torch.polar(spectrum.abs().sqrt(), torch.angle(spectrum))
        mixed = (1 - turned) * spectrum.conj() / (spectrum.abs() + 1) - spectrum / (turned + 9)
        return torch.istft(mixed, length=length, **options)

    agree(masked, torch.randn(2, 300))


@pytest.mark.parametrize(("kernel", "stride"), [((2, 1), (2, 1)), ((2, 2), (2, 2)), (3, 2)])
def test_transposed_convolutions(kernel, stride):
    agree(torch.nn.ConvTranspose2d(3, 4, kernel, stride), torch.randn(2, 3, 5, 7))


def test_moving_joining_and_averaging_axes():
    def shuffled(x):
        first, second = torch.stack([x, 2 * x], -1).unflatten(2, (-1, 3)).movedim(0, 2).unbind(-1)
        pooled = functional.max_pool1d(x.mean(1), 3, 1, 1)
        return first, second.mT, pooled, x.mean(1, keepdim=True), x[0].expand(1, -1, -1)

    agree(shuffled, torch.randn(4, 2, 6))

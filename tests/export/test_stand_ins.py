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


@pytest.mark.parametrize("norm", [None, "backward", "ortho", "forward"])
@pytest.mark.parametrize("size", [None, 12, 31])
def test_each_norm_and_size_of_the_transforms(norm, size):
    def there_and_back(x):
        spectrum = torch.fft.rfft(input=x, dim=1, norm=norm)
        return spectrum.abs(), torch.fft.irfft(spectrum, n=size, dim=1, norm=norm)

    agree(there_and_back, torch.randn(2, 20, 3))


def test_arguments_by_keyword():
    def by_keyword(x, weight):
        return (
            functional.conv_transpose2d(x, weight, stride=2),
            functional.conv_transpose2d(input=x, weight=weight, bias=None, padding=1),
            functional.max_pool1d(input=x[0, 0], kernel_size=2),
            torch.stack(tensors=[x, x], dim=-1).unbind(dim=-1),
            x.movedim(source=(0, -1), destination=(2, 0)).unflatten(dim=2, sizes=(1, 2)),
            x.unfold(dimension=3, size=2, step=1).mean(dim=1),
            x[:1].expand(size=(2, -1, -1, -1)),
        )

    agree(by_keyword, torch.randn(2, 3, 5, 7), torch.randn(3, 4, 2, 2))

"""The default pitch estimator: small convolutions over each pitch's harmonics."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from majl_plugins.core.grid import PitchGrid
from majl_plugins.nn.contracts import PitchEstimator
from majl_plugins.nn.layers import on_channels_last
from majl_plugins.nn.spectra import Stft, compress, interpolate, interpolation_matrix, power

_FFT_SIZE = 1024
# The fractions are empty under the true pitch, and full under a candidate that is too high.
_MULTIPLES = (1 / 3, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 8, 9, 10)
_REGISTERS = 4
_CONTEXT_SIZE = 32
_CHANNEL_BLOCK = 16


class CompactEstimator(PitchEstimator):
    """Reads the spectrum at multiples of every candidate pitch, so all pitches share their weights.

    An LSTM over each frame's summary supplies the context that voicing needs.

    Args:
        width: The channels of its convolutions.
        lowest_hz: The lowest pitch of its grid, which has three bins a semitone.
        bins: How many bins the grid has.

    Example:
        >>> CompactEstimator()(torch.zeros(1, 16000)).shape
        torch.Size([1, 51, 192])
    """

    supports_bf16 = True
    window_span: int | None = None

    def __init__(self, width: int = 16, lowest_hz: float = 49.0, bins: int = 192) -> None:
        super().__init__()
        self.grid = PitchGrid(lowest_hz, 100 / 3, bins)
        self.stft = Stft(_FFT_SIZE, self.hop, span=self.window_span)
        hz = torch.outer(self.grid.frequencies(), torch.tensor(_MULTIPLES)).flatten()
        sampler = interpolation_matrix(hz, _FFT_SIZE, self.sample_rate)
        self.sampler = nn.Buffer(sampler, persistent=False)
        self.first = nn.Conv2d(len(_MULTIPLES), width, 3, padding=1)
        self.position = nn.Parameter(torch.zeros(1, width, 1, bins))
        self.second = nn.Conv2d(width, width, 3, padding=1)
        self.summary = nn.MaxPool2d((1, bins // _REGISTERS))
        self.lstm = nn.LSTM(_REGISTERS * width, _CONTEXT_SIZE, batch_first=True, bidirectional=True)
        self.context = nn.Linear(2 * _CONTEXT_SIZE, width + 1)
        self.third = nn.Conv2d(width, width, 3, padding=(2, 1), dilation=(2, 1))
        self.output = nn.Linear(width, 1)
        nn.init.constant_(self.output.bias, -4)
        self.to(memory_format=torch.channels_last)

    def grown(self, smaller: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """This network's state with a narrower one's weights in it, which it then imitates."""
        state = {name: tensor.clone() for name, tensor in self.state_dict().items()}
        shape = smaller.get("position", self.position).shape
        is_narrower = shape[1] < self.position.shape[1] and shape[-1] == self.grid.bins
        if smaller.keys() != state.keys() or not is_narrower:
            return dict(smaller)
        for name, old in smaller.items():
            new = state[name]
            if name.startswith("lstm.weight_ih"):
                old, new = (x.unflatten(1, (_REGISTERS, -1)) for x in (old, new))
            # The new channels have no effect on the old ones until they are trained.
            new[: len(old)] = 0
            new[tuple(map(slice, old.shape))] = old
        return state

    def forward(self, audio: Tensor) -> Tensor:
        """Estimate pitch logits."""
        # The floor bounds the gradient that quiet bins send back to the separator.
        magnitude = compress(power(self.stft(audio), floor=1e-3))
        x = interpolate(magnitude, self.sampler).unflatten(-1, (self.grid.bins, len(_MULTIPLES)))
        x = (on_channels_last(self.first, x) + self.position.movedim(1, -1).to(x.dtype)).relu_()
        x = x + on_channels_last(self.second, x).relu()
        context = self.context(self.lstm(on_channels_last(self.summary, x).flatten(2))[0])
        x = x + self._dilated(x) + context[..., None, 1:]
        # Logits leave in float32, as their steps in bfloat16 would be coarse.
        return self.output(x.relu_()).squeeze(-1).float() + context[..., :1]

    def _dilated(self, x: Tensor) -> Tensor:
        if not (self.training and x.is_cpu and x.shape[-1] % _CHANNEL_BLOCK):
            return on_channels_last(self.third, x)
        # At such a width, oneDNN gives a dilated filter arbitrary gradients in bfloat16.
        with torch.autocast("cpu", enabled=False):
            return on_channels_last(self.third, x.float()).to(x.dtype)


class LowEstimator(CompactEstimator):
    """`compact` for a bass. It hears up to 2 kHz, in windows of 128 ms."""

    sample_rate, hop, window_span = 4000, 80, 512

    def __init__(self, width: int = 16, lowest_hz: float = 27.5, bins: int = 156) -> None:
        super().__init__(width, lowest_hz, bins)

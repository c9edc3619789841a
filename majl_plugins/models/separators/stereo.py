"""The compact separator, grown to hear stereo at full bandwidth."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from majl_plugins.models.separators.compact import (
    LOW_BINS,
    Block,
    CompactSeparator,
    Encoded,
    TimeLstm,
    complex_mask,
    real_mask,
)
from majl_plugins.nn.spectra import compress, power

# Above 8 kHz a voice is mostly breath and consonants, which need no fine frequency resolution.
_HIGH_POSITIONS, _POOLS_PER_POSITION, _BINS_PER_POOL = 16, 7, 8
_SIDE_FEATURES = 3
_HEADS = 3


class StereoSeparator(CompactSeparator):
    """Masks the channels' mean (mid) and half their difference (side), each in its own way.

    Its frames and its bins below 8 kHz lie where `compact` has them, so it can start from those
    weights. Each of `context_layers` adds a block, attention across frequency and an LSTM along
    time to the last level.
    """

    sample_rate = 44100
    channels = 2
    fft_size, hop = 2816, 882
    extra_positions = _HIGH_POSITIONS
    grows_from = "compact"
    listens_to_mid = True
    # It learns from short segments, so longer chunks and overlaps would only cost memory and time.
    chunk_seconds = (6.0, 0.3)

    def __init__(
        self,
        widths: Sequence[int] = (32, 64, 96),
        bands: Sequence[Sequence[int]] = ((128, 2), (128, 4), (256, 16)),
        lstm_size: int = 48,
        passes: int = 1,
        context_layers: int = 2,
        sources: Sequence[str] = (),
    ) -> None:
        super().__init__(widths, bands, lstm_size, passes, sources)
        if widths[-1] % _HEADS:
            raise ValueError(f"the last of widths must be a multiple of {_HEADS}")
        self.side_inputs = nn.ModuleList(
            nn.Linear(_SIDE_FEATURES * group, widths[0], bias=False) for _, group in bands
        )
        self.side_outputs = nn.ModuleList(
            nn.Linear(widths[0], group * self.masks) for _, group in bands
        )
        self.high_input = nn.Linear(2 * _POOLS_PER_POSITION, widths[0])
        self.high_output = nn.Linear(widths[0], 2 * _POOLS_PER_POSITION * self.masks)
        positions = self.bottom_positions = self.position.shape[1] >> (len(widths) - 1)
        self.context = nn.Sequential(
            *(context_layer(widths[-1], positions, lstm_size) for _ in range(context_layers))
        )
        for layer in (*self.side_inputs, *self.side_outputs, self.high_output):
            nn.init.zeros_(layer.get_parameter("weight"))
        self.to(memory_format=torch.channels_last)

    def grown(self, smaller: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """This network's state with the weights of `compact` in it, which it then imitates."""
        state = {name: tensor.clone() for name, tensor in self.state_dict().items()}
        for name, tensor in super().grown(smaller).items():
            per_position = name.endswith(("position", "squeeze.weight", "expand.weight"))
            if per_position and name in state and tensor.numel() < state[name].numel():
                # The new positions have no effect on the old ones until they are trained.
                state[name][: len(tensor)] = 0
                state[name][tuple(map(slice, tensor.shape))] = tensor
            else:
                state[name] = tensor
        return state

    def _one_pass(self, mixture: Tensor) -> Tensor:
        _, low, high = self.masked(mixture)
        return self.waves(low, high, mixture.shape[-1])

    def masked(self, mixture: Tensor) -> tuple[Encoded, Tensor, Tensor]:
        """The target's spectra (batch, mid and side, frames, ...): low bins, and pools of bins."""
        left, right = mixture.unbind(1)
        spectra = self.stft(torch.stack([left + right, left - right], 1) / 2)
        low, high = spectra[..., :LOW_BINS], spectra[..., LOW_BINS:-1]
        encoded = self._encoded(self._embed_all(low, high))
        low, high = self.for_each_mask(low), self.for_each_mask(high)
        low_hidden, high_hidden = low_and_high(encoded.decoded(self.decoders, self.ups))

        real, imaginary = self.per_bin(self.band_outputs, low_hidden).unbind(-1)
        side = real_mask(real + self.per_bin(self.side_outputs, low_hidden).squeeze(-1))
        low = torch.stack([low[:, 0] * complex_mask(real, imaginary), low[:, 1] * side], 1)
        pools = self.per_pool(self.high_output, high_hidden)
        high = high.unflatten(-1, (-1, _BINS_PER_POOL)) * real_mask(pools).movedim(-1, 1)[..., None]
        return encoded, low, high

    def per_pool(self, layer: nn.Module, high_hidden: Tensor) -> Tensor:
        """From the high positions to float32 (masks, frames, pools, mid and side)."""
        pools: Tensor = self.each_mask(layer, high_hidden).float().unflatten(-1, (-1, 2))
        return pools.flatten(2, 3)

    def waves(self, low: Tensor, high: Tensor, samples: int) -> Tensor:
        """From such spectra to (batch, left and right, samples)."""
        masked = torch.cat([low, high.flatten(-2), torch.zeros_like(low[..., :1])], -1)
        waves = self.stft.inverse(masked.flatten(0, 1), samples)
        mid, side = waves.unflatten(0, (-1, 2)).unbind(1)
        return torch.stack([mid + side, mid - side], 1)

    def _embed_all(self, low: Tensor, high: Tensor) -> Tensor:
        """Spectra (batch, mid and side, frames, bins) to (batch, frames, positions, width)."""
        # A longer window makes larger values; this is the scale that `compact` knows.
        scale = 2 * LOW_BINS / self.fft_size
        mid, side = (low * scale).unbind(1)
        side_energy = power(side)
        energy = power(mid) + side_energy
        share = compress(energy) / energy
        in_phase = mid.real * side.real + mid.imag * side.imag
        stereo = [compress(side_energy), side_energy * share, 2 * in_phase * share]
        x = self._embed(self.band_inputs, self._features(mid))
        x = x + self._embed(self.side_inputs, torch.stack(stereo, -1))
        pools = power(high).unflatten(-1, (-1, _BINS_PER_POOL)).mean(-1) * scale**2
        pools = compress(pools).movedim(1, -1).unflatten(2, (_HIGH_POSITIONS, -1)).flatten(-2)
        return torch.cat([x, self.high_input(3 * pools)], 2)

    def _bottom(self, x: Tensor) -> Tensor:
        deeper: Tensor = self.context(super()._bottom(x))
        return deeper


def low_and_high(hidden: Tensor) -> tuple[Tensor, Tensor]:
    """The positions below and above 8 kHz, of (batch, frames, positions, width)."""
    return hidden[:, :, :-_HIGH_POSITIONS], hidden[:, :, -_HIGH_POSITIONS:]


def context_layer(width: int, positions: int, lstm_size: int) -> nn.Module:
    """It starts as the identity, so that adding it leaves a trained network as it was."""
    along_time, attention = TimeLstm(width, lstm_size), _FrequencyAttention(width, positions)
    block = Block(width, positions)
    for parameter in (*along_time.output.parameters(), *attention.output.parameters()):
        nn.init.zeros_(parameter)
    nn.init.zeros_(block.second.get_parameter("bias"))
    return nn.Sequential(attention, block, along_time)


class _FrequencyAttention(nn.Module):
    """Lets each position of a frame consult the others that sound like the same source."""

    def __init__(self, width: int, positions: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.position = nn.Parameter(0.3 * torch.randn(1, positions, width))
        self.projection = nn.Linear(width, 3 * width)
        self.output = nn.Linear(width, width)

    def forward(self, x: Tensor) -> Tensor:
        batch, (_, positions, width) = len(x), map(int, self.position.shape)
        tokens = self.norm(x.transpose(1, 2).reshape(-1, positions, width))
        heads = self.projection(tokens + self.position.to(tokens.dtype))
        heads = heads.view(-1, positions, 3, _HEADS, width // _HEADS)
        query, key, value = heads.permute(2, 0, 3, 1, 4).contiguous()
        # On a CPU, PyTorch's fused attention takes several times as long to pass gradients back.
        shares = (query @ key.mT * (width // _HEADS) ** -0.5).softmax(-1)
        mixed = (shares @ value).transpose(1, 2)
        change: Tensor = self.output(mixed.reshape(batch, -1, positions, width))
        return x + change.transpose(1, 2).contiguous()

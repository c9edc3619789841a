"""The stereo separator's second output: the share of its vocals that is the lead's."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from majl_plugins.models.separators.stereo import (
    StereoSeparator,
    context_layer,
    low_and_high,
)

# Most of the vocals are the lead's.
_FIRST_LOGIT = 1.0


class LeadBranch(nn.Module):
    """A second way up the separator's U-Net, which starts as a copy of the first.

    It gives a share and no mask of its own, so that a lone voice leaves nothing for the backing.
    With `own_trunk`, it has its own way down too.
    """

    def __init__(
        self, separator: StereoSeparator, context_layers: int = 1, own_trunk: bool = False
    ) -> None:
        super().__init__()
        self.trunk: StereoSeparator | None = None
        lstm, positions = separator.along_time.lstm, separator.bottom_positions
        self.context = nn.Sequential(
            *(
                context_layer(lstm.input_size, positions, lstm.hidden_size)
                for _ in range(context_layers)
            )
        )
        self.decoders, self.ups = deepcopy(separator.decoders), deepcopy(separator.ups)
        self.band_outputs = deepcopy(separator.band_outputs)
        self.high_output = deepcopy(separator.high_output)
        self._start_from_the_masks(separator)
        self.to(memory_format=torch.channels_last)
        if own_trunk:
            self.copy_trunk(separator)

    def copy_trunk(self, separator: Any) -> None:
        """Keep the separator's way down as it is now, so that the separator is free to change."""
        self.trunk = trunk = deepcopy(separator).requires_grad_(False)
        del trunk.decoders, trunk.ups, trunk.band_outputs, trunk.side_outputs, trunk.high_output

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Earlier releases dropped the branch in a fine-tune, so their checkpoints lack it.
        if self.trunk is not None and not any(key.startswith(prefix) for key in state):
            state.update(self.state_dict(prefix=prefix))
        super()._load_from_state_dict(state, prefix, *rest)

    @torch.no_grad()
    def _start_from_the_masks(self, separator: StereoSeparator) -> None:
        """What is most clearly a voice is the first guess at the lead.

        Outputs that start at zero stay too small to tell the voices apart for thousands of steps.
        """
        for own, side in zip(self.band_outputs, separator.side_outputs, strict=True):
            for rows, of_side in zip(own.parameters(), side.parameters(), strict=True):
                rows[1::2] = rows[::2] + of_side
        for layer in (*self.band_outputs, self.high_output):
            layer.get_parameter("bias").add_(_FIRST_LOGIT)

    def forward(self, separator: StereoSeparator, mixture: Tensor) -> tuple[Tensor, Tensor]:
        """The separator's vocals and the lead in them, each (batch, 2, samples)."""
        if len(separator.delays) == 1:
            # Unstacked, so that an export can work out the vocals without the lead.
            return self._one_pass(separator, mixture)
        both = separator.in_passes(lambda x: torch.stack(self._one_pass(separator, x)), mixture)
        return both[0], both[1]

    def _one_pass(self, separator: StereoSeparator, mixture: Tensor) -> tuple[Tensor, Tensor]:
        (encoded, low, high), samples = separator.masked(mixture), mixture.shape[-1]
        encoded = encoded if self.trunk is None else self.trunk.encode(mixture)
        deeper = encoded._replace(bottom=self.context(encoded.bottom))
        low_hidden, high_hidden = low_and_high(deeper.decoded(self.decoders, self.ups))
        low_share = separator.per_bin(self.band_outputs, low_hidden).movedim(-1, 1).sigmoid()
        high_share = separator.per_pool(self.high_output, high_hidden).movedim(-1, 1).sigmoid()
        lead = separator.waves(low * low_share, high * high_share[..., None], samples)
        return separator.waves(low, high, samples), lead

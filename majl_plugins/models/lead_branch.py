"""The separator of the lead and the backing vocals: a second decoder on `compact_stereo`."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from majl_plugins.core.targets import BACKING, LEAD
from majl_plugins.models.separators.stereo import StereoSeparator, context_layer, low_and_high
from majl_plugins.nn.contracts import Separator

# Most of the vocals are the lead's.
_FIRST_LOGIT = 1.0


class LeadBranch(Separator):
    """A second way up the separator's U-Net, which starts as a copy of the first.

    It gives a share and no mask of its own, so that a lone voice leaves nothing for the backing.
    """

    sources = (LEAD, BACKING)
    sample_rate, channels = StereoSeparator.sample_rate, StereoSeparator.channels

    def __init__(self, separator: StereoSeparator, context_layers: int = 1) -> None:
        super().__init__()
        # In a tuple, so that its weights are not stored and trained as the branch's too.
        self._trunk = (separator,)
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

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Earlier releases dropped the branch in a fine-tune, so their checkpoints lack it.
        if not any(key.startswith(prefix) for key in state):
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

    def forward(self, mixture: Tensor) -> Tensor:
        """The two add up to the separator's vocals."""
        return self.with_vocals(mixture)[1]

    def with_vocals(self, mixture: Tensor) -> tuple[Tensor, Tensor]:
        """The separator's vocals and the `sources`, from one run."""
        separator = self._trunk[0]
        if len(separator.delays) == 1:
            # Unstacked, so that an export can work out the vocals without the lead.
            vocals, lead = self._one_pass(mixture)
        else:
            vocals, lead = separator.in_passes(lambda x: torch.stack(self._one_pass(x)), mixture)
        return vocals, torch.stack([lead, vocals - lead], 1)

    def _one_pass(self, mixture: Tensor) -> tuple[Tensor, Tensor]:
        separator, samples = self._trunk[0], mixture.shape[-1]
        encoded, low, high = separator.masked(mixture)
        deeper = encoded._replace(bottom=self.context(encoded.bottom))
        low_hidden, high_hidden = low_and_high(deeper.decoded(self.decoders, self.ups))
        low_share = separator.per_bin(self.band_outputs, low_hidden).movedim(-1, 1).sigmoid()
        high_share = separator.per_pool(self.high_output, high_hidden).movedim(-1, 1).sigmoid()
        lead = separator.waves(low * low_share, high * high_share[..., None], samples)
        return separator.waves(low, high, samples), lead

"""The joint U-Nets of Jansson et al. 2019, in every topology of the paper's figures 3 and 5."""

import torch
from torch import Tensor, nn

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.model_info import VOICE_STEMS
from majl_plugins.nn.model import Prediction
from majl_plugins.systems.stacked_unet.salience import Decoder, Estimates, MapNet, SalienceModel

# The networks of each cascade in order: S estimates the source and P the pitch.
_CASCADES = {
    "source_only": "S",
    "pitch_only": "P",
    "oracle_vocals": "P",
    "oracle_pitch": "S",
    "source_pitch": "SP",
    "pitch_source": "PS",
    "separately_trained": "SP",
    "spsp": "SPSP",
}
TOPOLOGIES = (*_CASCADES, "shared_encoder", "cross_stitch")


class StackedUNet(SalienceModel):
    """U-Nets joined as `topology` says. The defaults are the paper's size and best topology."""

    def __init__(
        self,
        topology: str = "spsp",
        width: int = 16,
        depth: int = 6,
        dropout: float = 0.5,
        harmonics: int = 6,
        voicing_threshold: float = 0.4,
        fft_size: int = 1024,
        hop: int = 256,
        sample_rate: int = 22050,
    ) -> None:
        super().__init__(sample_rate, hop, fft_size, harmonics, voicing_threshold)
        if topology not in TOPOLOGIES:
            raise unknown_name("topology", topology, TOPOLOGIES)
        self.topology, self.order = topology, _CASCADES.get(topology, "SP")
        self.gives_pitch = "P" in self.order
        self.oracle = {"oracle_vocals": "target", "oracle_pitch": "pitch"}.get(topology)
        comb = self.reader.unflatten(0, (harmonics, -1)).sum(0)
        self.comb = nn.Buffer((comb / 3).T.contiguous(), persistent=False)

        outputs = {"S": 1, "P": harmonics}
        self.networks = nn.ModuleList()
        for index, kind in enumerate(self.order):
            is_guided = kind == "S" and (index > 0 or self.oracle == "pitch")
            self.networks.append(MapNet(1 + is_guided, width, depth, dropout, outputs[kind]))
        if topology == "shared_encoder":
            self.networks[1].encoder = nn.ModuleList()
        if topology == "cross_stitch":
            for kind, stitched in zip(self.order, self.networks, strict=True):
                stitched.decoder = Decoder(width, depth, dropout, outputs[kind], encoders=2)
        self.to(memory_format=torch.channels_last)

    @property
    def stems(self) -> tuple[str, ...]:
        """The stems' names. There are none unless a network estimates the source."""
        return VOICE_STEMS if "S" in self.order else ()

    def estimates(self, energy: Tensor, salience: Tensor | None = None) -> Estimates:
        """Each network hears the latest source; a source network also sees the latest salience."""
        if self.oracle == "pitch" and salience is None:
            raise MajlError("The oracle_pitch topology needs true pitch labels: use majl evaluate.")
        heard = self._heard(energy)
        if self.topology not in _CASCADES:
            return self._side_by_side(heard)
        masks, saliences = [], []
        for kind, network in zip(self.order, self.networks, strict=True):
            if kind == "P":
                saliences.append(self._salience(network(heard)))
                salience = saliences[-1].sigmoid()
            else:
                guide = [] if salience is None else [(salience @ self.comb).float()]
                masks.append(self._mask(network(heard, *guide)))
                heard = self._heard(energy, masks[-1])
        return Estimates(masks, saliences)

    def predict_from_pitch(self, mixture: Tensor, hz: Tensor) -> Prediction:
        """Separate with salience drawn from the labels."""
        return self.predict(mixture, self.grid.targets(hz, self.grid.cents_per_bin))

    def _side_by_side(self, heard: Tensor) -> Estimates:
        source, pitch = (self.get_submodule(f"networks.{index}") for index in (0, 1))
        assert isinstance(source, MapNet) and isinstance(pitch, MapNet)
        source_skips = pitch_skips = source.encode(heard)
        deepest, frames = source_skips[-1], heard.shape[1]
        if self.topology == "cross_stitch":
            pitch_skips = pitch.encode(heard)
            deepest = torch.cat([deepest, pitch_skips[-1]], 1)
        return Estimates(
            [self._mask(source.decoder(deepest, source_skips, frames))],
            [self._salience(pitch.decoder(deepest, pitch_skips, frames))],
        )

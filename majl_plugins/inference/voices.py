"""The lead or the backing vocals as the target of a model that divides its vocals."""

from collections.abc import Hashable

from majl_plugins.core.arrays import Floats
from majl_plugins.core.model_info import ArrayNetwork, AudioFormat, MelodyInfo
from majl_plugins.core.targets import BACKING, LEAD
from majl_plugins.inference.passes import in_passes

VOICES = (LEAD, BACKING)
_COPIED = (
    *("sample_rate", "hop", "grid", "note_rules", "note_network", "graph"),
    *("eval_precision", "swapped", "trained_on", "exported_from", "quantization"),
    *("audio_format", "band_hz", "chunk_seconds"),
)


class OneVoice(MelodyInfo):
    """One of the `VOICES` of a model that `finds_lead`. Its pitch and notes are the lead's."""

    # The whole model works these out. Here they are copied.
    audio_format: AudioFormat = AudioFormat(1, 1)
    band_hz: float = 0.0
    chunk_seconds: tuple[float, float] = (0.0, 0.0)

    def __init__(self, whole: MelodyInfo, name: str) -> None:
        self._whole, self.target = whole, name
        for attribute in _COPIED:
            setattr(self, attribute, getattr(whole, attribute))
        self.gives_pitch = name == LEAD and whole.gives_pitch

    @property
    def trunk(self) -> Hashable:
        """The model that gives both voices."""
        return self._whole

    def fingerprint(self) -> str:
        """The whole model's."""
        return self._whole.fingerprint()

    def array_network(self) -> ArrayNetwork:
        """Both voices have to come from the same pass, so the choice of one is made here."""
        both = in_passes(self._whole.dividing_network(), 1, self._whole.listens_to_mid)

        def network(audio: Floats) -> tuple[Floats, Floats]:
            voices, logits = self.run_trunk(audio, lambda: both(audio))
            return voices[VOICES.index(self.target)], logits

        return network

"""What the engine knows of a model, whether PyTorch or ONNX Runtime computes it."""

from collections.abc import Callable, Mapping

from majl_plugins.core.audio_format import AudioFormat
from majl_plugins.core.pitch_curve import Floats

# From (channels, samples) at a level near 1 to the target (..., samples) and logits (frames, ...).
ArrayNetwork = Callable[[Floats], tuple[Floats, Floats]]


class ModelInfo:
    """Mono audio at `sample_rate` to sources, and to logits for `samples // hop + 1` frames.

    `stems` names the outputs that add up to the input; a model that separates nothing has none.
    `task_name` names the registered task that knows what the logits mean. Datasets are read for
    `instruments`, if there are any. `swapped` says which of its parts were replaced after it was
    loaded. `eval_precision` is the one in which it separates and is scored: auto, fp32, bf16 or
    fp16. An exported model has a `graph`, and the fingerprint of the model it was `exported_from`.
    """

    sample_rate: int
    hop: int
    task_name: str
    instruments: tuple[str, ...] = ()
    eval_precision: str = "auto"
    swapped: Mapping[str, str] = {}
    graph: ArrayNetwork | None = None
    exported_from: str | None = None

    @property
    def stems(self) -> tuple[str, ...]:
        """The names of the audio outputs."""
        return ()

    @property
    def all_stems(self) -> tuple[str, ...]:
        """The same, split as finely as the model can."""
        return self.stems

    @property
    def runs_in_turn(self) -> bool:
        """Whether it is a cascade whose halves hear a song in different chunks."""
        return False

    @property
    def usual_voicing_threshold(self) -> float:
        """The activation from which a frame is voiced, unless the user chooses another."""
        return 0.5

    @property
    def audio_format(self) -> AudioFormat:
        """The audio that the model is given, in training and in use."""
        return AudioFormat(self.sample_rate, self.hop)

    @property
    def band_hz(self) -> float:
        """The highest frequency that the stems hold."""
        return self.sample_rate / 2

    @property
    def chunk_seconds(self) -> tuple[float, float]:
        """How long the chunks of a song are, and for how long two of them are cross-faded."""
        return 12.0, 1.0

    @property
    def listens_to_mid(self) -> bool:
        """Whether it would miss a voice that cancels in the mean of two channels."""
        return False

"""What a model says of itself, whether PyTorch or ONNX Runtime computes it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.targets import ACCOMPANIMENT, VOCALS

# From (batch, channels, samples) at a level near 1 to targets (batch, ..., samples) and logits
# (batch, frames, ...).
ArrayNetwork = Callable[[Floats], tuple[Floats, Floats]]

VOICE_STEMS = (VOCALS, ACCOMPANIMENT)
# What all named instruments leave.
OTHER = "other"

LOWEST_KEY, KEYS = 21, 88

BANDS = 40
# The note's pitch is told as one of these distances from the sung one, in semitones.
DISTANCES = np.arange(-12, 13) * 0.25
DILATIONS = (1, 2, 4, 1, 8, 2, 16, 1)
LEVEL_REACH = 50
# How many frames either side have a say in one frame.
CONTEXT_FRAMES = LEVEL_REACH + 1 + sum(DILATIONS)


class AudioFormat(NamedTuple):
    """The audio that a model hears.

    Args:
        rate: Its sample rate in Hz.
        hop: The samples to each of the model's frames.
        channels: None for mono audio on the model's own clock, which has no channel axis.
    """

    rate: int
    hop: int
    channels: int | None = None


class ModelInfo:
    """Mono audio at `sample_rate` to sources, and to logits for `samples // hop + 1` frames.

    `stems` names the outputs that add up to the input; a model that separates nothing has none.
    `task_name` names the registered task that knows what the logits mean. Datasets are read for
    `instruments`, if there are any. `swapped` says which of its parts were replaced after it was
    loaded. `eval_precision` is the one in which it separates and is scored: auto, fp32, bf16 or
    fp16. An exported model has a `graph`, and the fingerprint of the model it was `exported_from`.
    `trained_on` has a mark for each track that trained it, and is no part of the fingerprint.
    """

    sample_rate: int
    hop: int
    task_name: str
    instruments: tuple[str, ...] = ()
    eval_precision: str = "auto"
    swapped: Mapping[str, str] = {}
    trained_on: frozenset[str] = frozenset()
    graph: ArrayNetwork | None = None
    exported_from: str | None = None
    # A digest of an export that computes in 8 bits, and so differs from its original.
    quantization: str = ""
    # Set for one song by `sharing_runs`.
    shared_runs: Any = None

    @property
    def trunk(self) -> Hashable:
        """What the models that take their sources from one network have in common."""
        return id(self)

    def run_trunk(self, audio: Floats, compute: Callable[[], Any]) -> Any:
        """The trunk's output for that audio, which another of its models may have computed."""
        return self.shared_runs.once(audio, compute) if self.shared_runs else compute()

    def fingerprint(self) -> str:
        """A digest of the settings and weights. An export has that of its original."""
        return self.exported_from or ""

    def array_network(self) -> ArrayNetwork:
        """The model as a function of arrays."""
        if self.graph is None:
            raise NotImplementedError
        return self.graph

    @property
    def batch_size(self) -> int:
        """How many chunks its network takes at once."""
        return 1

    @property
    def runs_beside(self) -> bool:
        """Whether its network is best run in other threads, beside reading and writing."""
        return self.graph is not None

    @property
    def stems(self) -> tuple[str, ...]:
        """The names of the audio outputs."""
        return ()

    @property
    def targets(self) -> tuple[str, ...]:
        """The names of the sources that it has learned one by one."""
        return ()

    @property
    def members(self) -> "Sequence[MelodyInfo]":
        """For a model of several targets, the model of each."""
        return ()

    @property
    def each_target(self) -> Sequence[Any]:
        """Its `members`, or else the model itself."""
        return self.members or [self]

    @property
    def usual_stems(self) -> tuple[str, ...]:
        """What `--stems` is taken to say when it is left out."""
        return ()

    @property
    def all_stems(self) -> tuple[str, ...]:
        """The names of the audio outputs, split as finely as the model can."""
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


@dataclass(frozen=True)
class NoteRules:
    """How a pitch curve is cut into notes. Times are in seconds.

    The defaults were chosen on SSVD's training takes.

    Args:
        dip_db: A dip in loudness this deep starts a new syllable.
        dip_reach: How far either side the dip is measured.
        attack_db: A vowel starts this near the loudest of its first moments.
        release_db: It ends this near the loudest of its last moments.
        edge_reach: How long those moments are.
        change_cost: What a new pitch costs, in squared semitones times seconds. It is more than
            vibrato can gain.
        widest_deviation: The most semitones that a frame's distance from its note counts for.
        slur_delay: A slurred note starts this long after the slide to it is half done.
        longest_slide: A pitch that is held for less is a slide, and no note.
        shortest_note: Shorter notes are dropped.
    """

    dip_db: float = 10.0
    dip_reach: float = 0.14
    attack_db: float = 8.0
    release_db: float = 6.0
    edge_reach: float = 0.12
    change_cost: float = 0.075
    widest_deviation: float = 1.0
    slur_delay: float = 0.03
    longest_slide: float = 0.14
    shortest_note: float = 0.08


class MelodyInfo(ModelInfo):
    """Gives the target's waveform, pitch logits on `grid`, or both.

    An `oracle` is an upper bound for experiments: in tests it is handed the true `target` or the
    true `pitch`. A `note_network` finds the notes in place of `note_rules`.
    """

    task_name = "melody"
    target: str = VOCALS
    grid: PitchGrid
    gives_pitch: bool = True
    note_rules: NoteRules = NoteRules()
    oracle: str | None = None
    note_network: Any

    @property
    def dividing_network(self) -> ArrayNetwork | None:
        """If it can: as `array_network`, with the lead and the backing vocals for the target."""
        return None

    @property
    def stems(self) -> tuple[str, ...]:
        """The target, and the rest."""
        return self.target, ACCOMPANIMENT

    @property
    def targets(self) -> tuple[str, ...]:
        """Its one `target`."""
        return (self.target,)

    @property
    def usual_voicing_threshold(self) -> float:
        """The activation from which the grid counts a frame as voiced."""
        return (self.grid if self.gives_pitch else PitchGrid()).voicing_threshold


class SeveralInfo(ModelInfo):
    """Several targets, each with a model. The first one's clock stands for all.

    `rest` names the stem that the targets leave.
    """

    task_name = "sources"

    def __init__(self, members: Sequence[MelodyInfo], rest: str = ACCOMPANIMENT) -> None:
        super().__init__()
        self._members, self._rest = tuple(members), rest
        self.sample_rate, self.hop = members[0].sample_rate, members[0].hop
        # Only a model whose members are all exported can serve two songs at once.
        self.graph = members[0].graph if all(member.graph for member in members) else None

    @property
    def members(self) -> Sequence[MelodyInfo]:
        """The model of each target."""
        return self._members

    @property
    def trained_on(self) -> frozenset[str]:
        """The tracks that trained any member."""
        return frozenset().union(*(member.trained_on for member in self.members))

    @trained_on.setter
    def trained_on(self, marks: frozenset[str]) -> None:
        for member in self.members:
            member.trained_on = marks

    @property
    def targets(self) -> tuple[str, ...]:
        """The members' targets, in order."""
        return tuple(member.target for member in self.members)

    @property
    def stems(self) -> tuple[str, ...]:
        """The targets, and what they leave."""
        return (*self.targets, self._rest) if self.members[0].stems else ()

    @property
    def usual_stems(self) -> tuple[str, ...]:
        """One trunk's `other` takes the place of the accompaniment, as it does when it is named."""
        is_one_trunk = len({member.trunk for member in self.members}) == 1
        return self.targets if is_one_trunk and OTHER in self.targets else ()

    @property
    def audio_format(self) -> AudioFormat:
        """What the first member hears."""
        return self.members[0].audio_format

    def fingerprint(self) -> str:
        """The members' digests."""
        return "+".join(member.fingerprint() for member in self.members)


@dataclass(frozen=True)
class OnsetRules:
    """How a transcriber's activations become notes.

    A key that sounds in a recording's first frame needs no onset.

    Args:
        onset_threshold: A note starts where its onset's activation passes this.
        frame_threshold: It lasts while its key's activation stays above this.
        peaks: Start it at the onset's highest point among adjacent frames and keys, and not where
            the onset rises through the threshold.
        shortest_frames: Shorter notes are dropped.
    """

    onset_threshold: float = 0.5
    frame_threshold: float = 0.5
    peaks: bool = False
    shortest_frames: int = 1


class TranscriberInfo(ModelInfo):
    """Predicts logits (batch, frames, parts, 2, 88): that a key sounds, and that it starts.

    A model that does not detect onsets repeats the first as the second. Unless `instruments`
    names them, there is one part, which holds all notes.
    """

    rules: OnsetRules = OnsetRules()
    gives_notes: bool = True

    @property
    def task_name(self) -> str:  # type: ignore[override]
        """One that gives stems separates instruments too."""
        return "instruments" if self.stems else "notes"


def without_octaves(semitones: Any) -> Any:
    """Each interval of an array or a tensor, moved by whole octaves to within a tritone."""
    return (semitones + 6) % 12 - 6


class NoteListener(Protocol):
    """A note network, as the decoder uses it."""

    def hear(self, bands_db: Floats, pitch: Floats, confidence: Floats) -> list[Floats]:
        """Per frame, how likely an onset, a sounding note and each of the `DISTANCES` are."""

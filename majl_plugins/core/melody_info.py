"""What the melody task knows of a model, and the rules for reading notes from its pitch."""

from dataclasses import dataclass
from typing import Any

from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.model_info import ModelInfo

VOICE_STEMS = ("vocals", "accompaniment")


@dataclass(frozen=True)
class NoteRules:
    """How a pitch curve is cut into notes. Times are in seconds.

    The defaults come from `recipes/benchmarks/notes.py --tune`.
    """

    # A dip this deep, within this reach either side, starts a new syllable.
    dip_db: float = 10.0
    dip_reach: float = 0.14
    # A syllable's vowel starts and ends this near the loudest of its first and last moments.
    attack_db: float = 8.0
    release_db: float = 6.0
    edge_reach: float = 0.12
    # A new pitch costs this, in squared semitones times seconds: more than vibrato can gain.
    change_cost: float = 0.075
    widest_deviation: float = 1.0
    # A slurred note is heard to start this long after the slide to it is half done.
    slur_delay: float = 0.03
    longest_slide: float = 0.14
    shortest_note: float = 0.08


class MelodyInfo(ModelInfo):
    """Gives the target's waveform, pitch logits on `grid`, or both.

    An `oracle` is an upper bound for experiments: in tests it is handed the true `target` or the
    true `pitch`. A `note_network` finds the notes in place of `note_rules`.
    """

    task_name = "melody"
    grid: PitchGrid
    gives_pitch: bool = True
    note_rules: NoteRules = NoteRules()
    oracle: str | None = None
    note_network: Any

    @property
    def stems(self) -> tuple[str, ...]:
        """The target, and the rest."""
        return VOICE_STEMS

    @property
    def usual_voicing_threshold(self) -> float:
        """The grid's."""
        return (self.grid if self.gives_pitch else PitchGrid()).voicing_threshold

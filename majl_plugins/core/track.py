"""What a dataset reader returns: where a song's audio and labels are, with nothing loaded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve


@dataclass(frozen=True)
class AudioSource:
    """One signal in a file.

    Args:
        path: The audio file.
        channel: The channel that holds it, counted from 0, or None for all of them.
        stream: Which of the file's audio streams, as in MUSDB18's MP4 files, or None for the one
            that a player would choose.
        gain: What it is multiplied by in a sum. With -1 it is taken away.
    """

    path: Path
    channel: int | None = None
    stream: int | None = None
    gain: float = 1.0


@dataclass(frozen=True)
class Part:
    """One instrument in a track's score.

    Args:
        instrument: Its name.
        notes: Reads its notes on demand.
        audio: The signals that sum to its stem, if that is known.
        rough: Whether the notes are as karaoke games have them: in any octave, and perhaps early.
    """

    instrument: str
    notes: Callable[[], Sequence[Note]]
    audio: tuple[AudioSource, ...] = ()
    rough: bool = False


@dataclass(frozen=True)
class Stem:
    """One named source of a track, from which the recipe key `targets` can choose.

    Args:
        name: What plays, such as `bass`, or the file's name without its extension.
        audio: The signals that sum to it. Leave it empty if only its pitch is known.
        pitch: Reads its pitch labels on demand.
    """

    name: str
    audio: tuple[AudioSource, ...] = ()
    pitch: Callable[[], PitchCurve] | None = None


@dataclass(frozen=True)
class Track:
    """One song or clip. Each audio field is a tuple of sources that are summed.

    Give `target` and `accompaniment` when there are stems: the mixture is then their sum. Give
    `mixture` when there are none, or with `target` alone, whose accompaniment is the difference.
    A track with only `accompaniment` is a backing track, which is used for remixing, and one with
    only `target` is a source alone.

    Args:
        name: Unique in its dataset.
        mixture: The whole song.
        target: The source to learn.
        accompaniment: All else that sounds.
        pitch: Reads the target's pitch labels on demand.
        singer: Groups tracks for splitting.
        song: Identifies a recording that other datasets may hold too.
        parts: The score of the `mixture`, for models that learn from notes.
        full_stems: Score the stems that a user gets: at the song's own rate, over all its channels.
        stems: Every named source, for recipes with the key `targets`. Without a `mixture`, they
            are the whole song.
        target_name: The name of the `target`. MAJL sets it when it chooses from `stems`.
        pitched: False if the target has no pitch, as drums have none.
        mixdown: A mixture that came with `target` and `accompaniment`. It replaces their sum if
            they turn out not to add up to it, as when a stem is missing.

    Example:
        >>> Track("take", target=(AudioSource(Path("voice.wav")),)).is_solo
        True
    """

    name: str
    mixture: tuple[AudioSource, ...] = ()
    target: tuple[AudioSource, ...] = ()
    accompaniment: tuple[AudioSource, ...] = ()
    pitch: Callable[[], PitchCurve] | None = None
    singer: str = ""
    song: str = ""
    parts: tuple[Part, ...] = ()
    full_stems: bool = False
    stems: tuple[Stem, ...] = ()
    target_name: str = ""
    pitched: bool = True
    mixdown: tuple[AudioSource, ...] = field(default=(), kw_only=True)

    @property
    def has_stems(self) -> bool:
        """Whether the isolated target is known."""
        return bool(self.target)

    @property
    def has_pitch(self) -> bool:
        """Whether the target's pitch is known."""
        return self.pitch is not None

    @property
    def is_backing(self) -> bool:
        """Whether this is an accompaniment alone."""
        return not self.mixture and not self.target

    @property
    def is_solo(self) -> bool:
        """Whether this is a target alone."""
        return not self.mixture and not self.accompaniment

    @property
    def fully_labelled(self) -> bool:
        """Whether the isolated target is known, and its pitch if it has one."""
        return self.has_stems and (self.has_pitch or not self.pitched)

    @property
    def lacks_labels(self) -> bool:
        """Whether there is a target, whose stem or pitch is not known."""
        return not (self.fully_labelled or self.is_backing)

    @property
    def mixture_sources(self) -> tuple[AudioSource, ...]:
        """The sources that sum to the mixture."""
        return self.mixture or self.target + self.accompaniment


@dataclass(frozen=True)
class Splits:
    """A dataset's tracks.

    Args:
        train: The tracks to learn from.
        valid: Those that choose the best epoch.
        test: Those that are scored at the end.
        note: A caveat on the split, which is printed and kept beside the scores.
    """

    train: Sequence[Track] = ()
    valid: Sequence[Track] = ()
    test: Sequence[Track] = ()
    note: str = ""

    @property
    def tracks(self) -> list[Track]:
        """Those of all three splits."""
        return [*self.train, *self.valid, *self.test]

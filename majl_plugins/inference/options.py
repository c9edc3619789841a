"""What users can choose when separating."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from numbers import Integral
from typing import Any

from majl_plugins.audio.writer import DEPTHS, FORMATS, MP3_BITRATES
from majl_plugins.core.errors import MajlError, refuse_unknown, require
from majl_plugins.core.key import Key
from majl_plugins.core.targets import checked_names
from majl_plugins.core.tempo import Metre
from majl_plugins.inference.passes import MOST_PASSES

# As note values: 16 is sixteenth notes, and 12 is eighth-note triplets.
GRIDS = (4, 8, 12, 16, 24, 32)
# The stems are the mean of this many shifted passes.
PASSES = {"fast": 1, "best": MOST_PASSES}
_RANGES = {
    "voicing_threshold": (0, 1, ""),
    "tuning": (380, 500, " Hz"),
    "bpm": (20, 400, " a minute"),
    "downbeat": (0, 360000, " s"),
    "step_ms": (1, 1000, " ms"),
    "transpose": (-12, 12, " semitones"),
    "speed": (0.5, 2, " times the song's"),
    "sample_rate": (4000, 384000, " Hz"),
    "f0_hop": (16, 384000, " samples"),
}
_BITRATES = sorted(set[int]().union(*MP3_BITRATES.values()))
_LYRICS_PACKAGES = ("torchaudio", "anyascii", "num2words", "py3langid", "pyphen")


class _UsualThreshold(float):
    """A number that the user has not chosen, and that gives way to a model's own."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The flags of `majl separate`: which outputs to make, and how.

    Args:
        fmin: The lowest pitch to report, in Hz. By default, the model's.
        fmax: The highest pitch to report, in Hz. By default, the model's.
        voicing_threshold: Frames with a lower confidence, from 0 to 1, are unvoiced. Left out, it
            is the model's own: 0.5, except for some pretrained estimators.
        viterbi: Follow the smoothest path through the activations, which removes stray jumps.
        step_ms: The time between the pitch curve's frames. By default, the model's.
        polyphonic: Also give up to four pitches a frame, as in `multi_f0.csv`.
        quality: `fast` by default, or `best` for cleaner stems from several passes.
        stems: The names of the sources to give. By default, the model's own.
        all_stems: Give each instrument that the separator knows, in place of the accompaniment.
        transpose: Semitones, from -12 to 12, by which the stems and all that is found move.
        speed: A factor from 0.5 to 2, which changes them likewise and keeps their pitch.
        tuning: The Hz of A, such as 432. By default, the song's own.
        bpm: One exact tempo, in beats a minute. By default, the song's tempo map.
        metre: The time signature, such as 6/8. By default, the song's own.
        downbeat: The seconds at which any one bar starts. By default, they are found.
        swing: Whether the eighth notes swing. By default, that is found.
        key: The key signature, such as G, Eb or F#m. By default, the song's own.
        quantize: Snap the notes to the grid.
        grid: Its note value: 4, 8, 16 (the default) or 32, or 12 or 24 for triplets.
        pitch_bends: Let the MIDI pitch wheel follow the curve.
        format: The stems' format: `wav` by default, `flac` or `mp3`.
        sample_rate: The stems' Hz. By default, the song's.
        bit_depth: The stems' bits: 16, 24, or 32 for float WAV. By default, the format's most.
        bitrate: An MP3's kilobits a second. By default, the highest.
        plot: Also draw `plot.png`.
        report: Also write `report.html`, a player with a piano roll.
        score: Also write `score.musicxml`, which MuseScore opens.
        lyrics: A file with the words, to put under the notes. True, or the flag alone, takes each
            song's `.txt` or `.lrc` file beside it, or else its lyrics tag.
        lyrics_text: The words themselves, in place of a file.
        lyrics_model: The hub repository or folder of the speech model that finds the words.
        f0_hop: Also write `f0.npy`, with a frame every that many of the stems' samples.
        only: The outputs to write, such as `f0` or `vocals,notes.mid`. By default, all.
        notes_only: Write the notes without stems or a curve, as `majl transcribe` does.
        overwrite: Replace earlier outputs.
        task: The options that a plugin's task declares, by name.

    Example:
        >>> Options(stems="vocals,bass", format="flac").stems
        ('vocals', 'bass')
    """

    fmin: float | None = None
    fmax: float | None = None
    voicing_threshold: float = _UsualThreshold(0.5)
    viterbi: bool = False
    format: str = "wav"
    pitch_bends: bool = False
    plot: bool = False
    report: bool = False
    overwrite: bool = False
    polyphonic: bool = False
    notes_only: bool = False
    bitrate: int | None = None
    all_stems: bool = False
    tuning: float | None = None
    bpm: float | None = None
    quantize: bool = False
    grid: int = 16
    step_ms: float | None = None
    quality: str = "fast"
    stems: Sequence[str] = ()
    task: Mapping[str, Any] = field(default_factory=dict, hash=False)
    score: bool = False
    metre: str | None = None
    downbeat: float | None = None
    swing: bool | None = None
    key: str | None = None
    only: tuple[str, ...] = ()
    sample_rate: int | None = None
    bit_depth: int | None = None
    f0_hop: int | None = None
    transpose: float = 0.0
    speed: float = 1.0
    lyrics: str | bool = False
    lyrics_text: str | None = None
    lyrics_model: str | None = None

    def __post_init__(self) -> None:
        lyrics: Any = self.lyrics
        vars(self).update(
            stems=checked_names(_words(self.stems)),
            only=_words(self.only),
            task=dict(self.task or {}),
            lyrics=os.fspath(lyrics) if isinstance(lyrics, os.PathLike) else lyrics,
        )
        self._check_values()
        self._check_combinations()
        self._check_extras()

    def _check_values(self) -> None:
        for name, (least, most, unit) in _RANGES.items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                flag = name.replace("_", "-")
                raise MajlError(f"--{flag} must be from {least} to {most}{unit}, not {value:g}.")
        is_whole = all(isinstance(n or 0, Integral) for n in (self.sample_rate, self.f0_hop))
        require(is_whole, "--sample-rate and --f0-hop must be whole numbers.")
        refuse_unknown("format", [self.format], FORMATS)
        refuse_unknown("quality", [self.quality], PASSES)
        if self.bitrate not in (None, *_BITRATES):
            raise MajlError(f"MP3 has no bit rate of {self.bitrate} kb/s. It has {_BITRATES}.")
        if self.bit_depth not in (None, *DEPTHS.get(self.format, ())):
            raise MajlError("--bit-depth is 16, 24 or 32 for WAV, and 16 or 24 for FLAC.")
        if self.grid not in GRIDS:
            raise MajlError(f"--grid must be one of {', '.join(map(str, GRIDS))}, not {self.grid}.")
        if self.key is not None:
            Key.named(self.key)

    def _check_combinations(self) -> None:
        low, high = self.pitch_range
        require(0 <= low < high, f"The pitch range must rise, and not run from {low} to {high} Hz.")
        require(not (self.stems and self.all_stems), "--stems and --all-stems exclude each other.")
        if self.bitrate and self.format != "mp3":
            raise MajlError("Only MP3 has a bit rate to choose: add --format mp3.")
        if self.grid != Options.grid and not self.quantize:
            raise MajlError("--grid is the grid to snap to: add --quantize.")
        if self.metre is not None and Metre.named(self.metre).beat_quarters != 1 and self.swing:
            raise MajlError(f"--swing needs a beat of a quarter note, which {self.metre} has not.")
        if self.lyrics and self.lyrics_text is not None:
            raise MajlError("Give the words in `lyrics` or in `lyrics_text`, and not in both.")
        if self.lyrics_model and not self.has_lyrics:
            raise MajlError("--lyrics-model finds the words that you give: add --lyrics.")

    def _check_extras(self) -> None:
        has_audio = self.report or not self.notes_only
        if self.changes_song and has_audio and not find_spec("python_stretch"):
            raise MajlError(
                "--transpose and --speed need the extra `stretch`: pip install python-stretch"
            )
        if self.score and not find_spec("music21"):
            raise MajlError("--score needs music21, from the extra `score`: pip install music21")
        if self.has_lyrics and not all(map(find_spec, _LYRICS_PACKAGES)):
            raise MajlError(
                "--lyrics needs the extra `lyrics`: run pip install '.[lyrics]' in MAJL's folder."
            )

    def without_lyrics(self) -> "Options":
        """For a song whose words cannot be had."""
        return replace(self, lyrics=False, lyrics_text=None, lyrics_model=None)

    def with_usual_threshold(self, threshold: float) -> "Options":
        """With a model's own voicing threshold, unless one was chosen."""
        if not isinstance(self.voicing_threshold, _UsualThreshold):
            return self
        return replace(self, voicing_threshold=_UsualThreshold(threshold))

    @property
    def has_lyrics(self) -> bool:
        """Whether words are to be put under the notes."""
        return bool(self.lyrics) or self.lyrics_text is not None

    @property
    def changes_song(self) -> bool:
        """Whether the outputs are in another key or at another speed than the song."""
        return self.transpose != 0 or self.speed != 1

    @property
    def pitch_range(self) -> tuple[float, float]:
        """The lowest and highest pitch to report, in Hz."""
        return self.fmin or 0.0, float("inf") if self.fmax is None else self.fmax


def _words(given: str | Sequence[str] | None) -> tuple[str, ...]:
    """Names may come as one text, with commas between them."""
    words = given.split(",") if given and isinstance(given, str) else given or ()
    return tuple(word.strip() for word in words)

"""One song, from its file to its folder: read it, run the model, decode, write."""

import os
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import accumulate
from pathlib import Path
from threading import Lock

import numpy as np

from majl_plugins.audio.reader import AUDIO_SUFFIXES, AudioReader
from majl_plugins.audio.writer import check_format
from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.text import user_path
from majl_plugins.inference.exported import ModelSource
from majl_plugins.inference.inputs import source_of
from majl_plugins.inference.options import Options
from majl_plugins.inference.plan import FileSettings, OutputPlan, model_settings
from majl_plugins.inference.progress import OnProgress, reporting
from majl_plugins.inference.song_folder import SongFolder, Summary
from majl_plugins.inference.stem_files import write_stems
from majl_plugins.inference.stream import SongStream, ready_model, with_words
from majl_plugins.inference.task import Transcription
from majl_plugins.storage.atomic import scratch_folder

# A browser holds all the report's audio in memory, at 8 MB for each minute of a stereo stem.
LONGEST_REPORT_MINUTES, _MOST_STEM_MINUTES = 20, 80
# Matplotlib, and perhaps a plugin's writer, cannot serve two songs at once.
_WRITING = Lock()


class TooLongForReport(MajlError):
    """The song can be separated, but not with a report."""


@dataclass(frozen=True)
class Outcome:
    """What became of one input.

    Args:
        source: The song's path.
        folder: Where its files are, or would have been.
        kept: Whether nothing had to be written.
        error: Why it failed, or None. If only its lyrics failed, the other files are there.
        edited: The files that someone has changed since they were written. They were left so.
        summary: The song's `seconds` and, where known, its `voiced_share`, the mean `confidence`
            of its voiced frames, its `tuning` in Hz and its `tempo` in beats a minute.
    """

    source: Path
    folder: Path
    kept: bool = False
    error: MajlError | None = None
    edited: tuple[str, ...] = ()
    summary: Summary = field(default_factory=dict, compare=False)


def checked_model(source: ModelSource, options: Options) -> ModelInfo:
    """The model for `separate_song`. Options that no song could meet are refused here."""
    if isinstance(options.lyrics, str) and options.lyrics:
        text = user_path(options.lyrics)
        require(os.path.isfile(text), f"{text}: no such file of lyrics.")
        is_song = text.suffix.lower() in AUDIO_SUFFIXES
        require(not is_song, f"{text}: is a song, and no text. Put --lyrics after the songs.")
    model = ready_model(source, options)
    OutputPlan(model, options, {})
    return model


def separate_song(
    song: Path,
    folder: Path,
    model: ModelInfo,
    options: Options,
    *,
    name: str | None = None,
    source: Path | None = None,
    progress: OnProgress | None = None,
    of_model: FileSettings | None = None,
    scratch: Path | None = None,
) -> Outcome:
    """Make the outputs that `folder` lacks, all of them or none.

    Args:
        song: The audio file.
        folder: Where its files go. Other files there are left alone.
        model: One that `checked_model` has given for these options.
        options: What to write.
        name: What messages call the song.
        source: Where the song came from, if `song` is a copy.
        progress: Is told the share that is done. Whatever it raises ends the work.
        of_model: The `model_settings`, which take a while to find, if the caller has them.
        scratch: Where unfinished files wait. By default, beside the folder.

    Raises:
        MajlError: If the song cannot be read, or the folder holds outputs that do not go with it.
    """
    name, of_model = name or str(song), of_model or model_settings(model)
    require(os.path.exists(song), f"{name}: no such file or folder.")
    require(not song.is_dir(), f"{name}: this folder holds no audio files.")
    require(song.is_file(), f"{name}: not an audio file.")
    options, lyrics_error = options.with_usual_threshold(model.usual_voicing_threshold), ""
    try:
        options = with_words(options, song)
    except MajlError as error:
        options, lyrics_error = options.without_lyrics(), str(error)
    plan = OutputPlan(model, options, of_model)
    home = SongFolder(folder, song, source or source_of(song), name, plan)
    if kept := not home.to_make:
        home.keep()
    else:
        with scratch_folder(folder, scratch) as staging:
            with reporting(progress, options):
                found, seconds = _separate(song, staging, name, plan, home.to_make)
                if found.lyrics_error:
                    lyrics_error = found.lyrics_error
                    plan = OutputPlan(model, options.without_lyrics(), of_model)
                with _WRITING:
                    plan.task.write(found, staging, song, plan.options)
            kept = not home.commit(staging, plan, _summary(found, seconds))
    failure = MajlError(f"{name}: {lyrics_error}") if lyrics_error else None
    return Outcome(song, folder, kept, failure, tuple(home.edited), home.summary)


def _separate(
    song: Path, staging: Path, name: str, plan: OutputPlan, wanted: Collection[str]
) -> tuple[Transcription, float]:
    """Write the stems that are `wanted` or that the report plays, and any `f0.npy`.

    Returns what else the song held, and its length in seconds.
    """
    options = plan.options
    paths = [
        staging / stem if stem in wanted or options.report else None for stem in plan.stem_files
    ]
    if not any(paths):
        paths, options = [], replace(options, notes_only=True)
    with AudioReader(song, name=name) as reader:
        rate = options.sample_rate or reader.rate
        if paths:
            check_format(name, options.format, rate, reader.channels, options.bitrate)
        if options.report:
            _check_report_length(reader, len(paths), options.speed)
        stream = SongStream(plan.model, reader.rate, reader.channels, options, reader.layout)
        write_stems(reader, stream, paths, options)
    found = stream.transcription(name)
    samples = round(round(stream.samples_done / options.speed) * rate / reader.rate)
    _write_arrays(found, staging, plan, samples, rate)
    return found, stream.samples_done / reader.rate


def _check_report_length(reader: AudioReader, stems: int, speed: float) -> None:
    """A file that states no length is decoded as far as it takes to tell."""
    minutes = min(LONGEST_REPORT_MINUTES, _MOST_STEM_MINUTES // max(stems, 1))
    minutes = max(int(minutes * min(speed, 1)), 1)
    most = 60 * minutes * reader.rate
    if reader.frames:
        is_longer = reader.frames > most
    else:
        with AudioReader(reader.path, name=reader.name, quiet=True) as second:
            is_longer = any(end > most for end in accumulate(map(len, second.blocks())))
    if is_longer:
        raise TooLongForReport(
            f"{reader.name}: a report takes at most {minutes} minutes. Omit --report."
        )


def _write_arrays(
    found: Transcription, folder: Path, plan: OutputPlan, samples: int, rate: int
) -> None:
    """Hz at samples 0, `f0_hop`, ... of the stems. A curve's last frame lasts to the end."""
    for name in plan.names:
        if (hop := plan.options.f0_hop) and name.endswith("f0.npy"):
            curve = found.curves.get(name.removesuffix(".f0.npy"), found.curve)
            assert curve
            times = np.minimum(np.arange(samples // hop + 1) * (hop / rate), curve.times[-1])
            np.save(folder / name, curve.at(times).astype(np.float32))


def _summary(found: Transcription, seconds: float) -> Summary:
    summary = {"seconds": round(seconds, 3)}
    if curve := found.curve:
        voiced = curve.frequencies > 0
        summary["voiced_share"] = round(float(voiced.mean()), 3)
        if curve.confidence is not None and voiced.any():
            summary["confidence"] = round(float(curve.confidence[voiced].mean()), 3)
    if found.parts:
        summary["tuning"] = round(found.tuning, 1)
    if found.tempo:
        summary["tempo"] = round(found.tempo.bpm, 1)
    return summary

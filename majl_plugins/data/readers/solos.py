"""MDB-stem-synth and SSVD: one voice or instrument at a time, with its notes."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from majl_plugins.core.errors import MajlError, refuse_unknown
from majl_plugins.core.notes import Note, curve_to_notes
from majl_plugins.core.track import AudioSource, Part, Splits, Track
from majl_plugins.data.readers.files import audio_files, audio_under, label_file
from majl_plugins.data.readers.medleydb import stem_instrument
from majl_plugins.data.splits import split_at_random, split_by_folder
from majl_plugins.labels.note_table import read_note_table
from majl_plugins.labels.pitch_table import read_pitch_table


def read_mdb_stem_synth(folder: Path, split: str = "artist", metadata: str | None = None) -> Splits:
    """Split 60/20/20 by `artist`, or within each `instrument`. The notes come from the pitch.

    `metadata` is MedleyDB's `Metadata` folder, which says what plays in each stem.
    """
    refuse_unknown("split", [split], ("artist", "instrument"))
    if split == "instrument" and not metadata:
        raise MajlError(
            f"{folder}: does not say what plays in each stem. To split by instrument, give "
            "MedleyDB's Metadata folder as the argument `metadata`."
        )
    groups: dict[str, list[Track]] = {}
    for name, audio in audio_files(folder / "audio_stems").items():
        labels = label_file(audio, folder / "annotation_stems" / f"{name}.csv")
        stem = name.removesuffix(".RESYN")
        instrument = stem_instrument(Path(metadata).expanduser(), stem) if metadata else "solo"
        pitch = partial(read_pitch_table, labels, "Hz")
        part = Part(instrument, partial(_notes_of_curve, labels))
        # Split by instrument, a held-out stem must not take its song's others from training.
        song = name if split == "instrument" else name.partition("_STEM")[0]
        track = Track(name, (AudioSource(audio),), pitch=pitch, song=song, parts=(part,))
        group = groups.setdefault(instrument if split == "instrument" else "", [])
        group.append(replace(track, singer=name.partition("_")[0]))
    each = [split_at_random(own, 0.2, 0.2, by_singer=split == "artist") for own in groups.values()]
    note = "Split within each instrument: other stems of a test song can be in training."
    return Splits(
        [track for splits in each for track in splits.train],
        [track for splits in each for track in splits.valid],
        [track for splits in each for track in splits.test],
        note if split == "instrument" else "",
    )


def read_ssvd(folder: Path) -> Splits:
    """Takes beside tables of their notes, at any depth under `train`, `valid` and `test`."""
    tracks = []
    for audio in audio_under(folder):
        part = Part("voice", partial(read_note_table, label_file(audio, audio.with_suffix(".txt"))))
        name = audio.relative_to(folder).with_suffix("").as_posix()
        tracks.append(Track(name, (AudioSource(audio),), parts=(part,)))
    return split_by_folder(tracks)


def _notes_of_curve(path: Path) -> list[Note]:
    return curve_to_notes(read_pitch_table(path, "Hz"))

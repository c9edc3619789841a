"""MIR-1K (Hsu and Jang 2010) and iKala (Chan et al. 2015): karaoke clips with `.pv` labels."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from majl_plugins.audio.reader import AudioReader
from majl_plugins.core.errors import refuse_unknown
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import AudioSource, Splits, Track
from majl_plugins.data.inventory import leave_out
from majl_plugins.data.readers.files import audio_files, label_file
from majl_plugins.data.splits import split_as, split_at_random
from majl_plugins.labels.pitch_table import read_pv
from majl_plugins.storage import reading_log
from majl_plugins.storage.tables import read_rows

_HELD_OUT = {"bug": "valid", "tammy": "valid", "ariel": "test", "khair": "test"}
# Training songs, each with the held-out song that is sung over the same backing track.
# recipes/benchmarks/shared_backings.py finds them.
_SHARED_BACKINGS = {"bobon_3": "tammy_1", "leon_1": "tammy_1", "leon_3": "khair_5"}
_EXTRAS = ("UndividedWavfile", "UnvoicedFrameLabel", "vocal-nonvocalLabel", "Lyrics", "LyricsWav")
_SPLITS = ("singer_and_backing", "singer", "random", "none")


def read_mir1k(folder: Path, split: str = "singer_and_backing") -> Splits:
    """By default, the held-out singers and their backing tracks stay out of training.

    `singer` holds out the same clips but not their backing tracks, `random` draws clips as the MAJL
    paper does, and with `none` all clips train.
    """
    refuse_unknown("split", [split], _SPLITS)
    tracks = [
        replace(track, singer=track.name.split("_")[0].lower(), song=track.name)
        for track in _clips(folder, first=0.02, step=0.02)
    ]
    if split == "none":
        return Splits(tracks)
    if split == "random":
        note = "Random 80/20 split by clip: the same songs and singers are on both sides."
        return replace(split_at_random(tracks, 0.04, 0.2, by_singer=False), note=note)
    splits = split_as(tracks, (_HELD_OUT.get(track.singer) for track in tracks))
    held_out = {_song(track) for track in (*splits.valid, *splits.test)}
    leaking = [track for track in splits.train if _SHARED_BACKINGS.get(_song(track)) in held_out]
    if split == "singer":
        note = "Some training songs have the backing tracks of held-out ones." if leaking else ""
        return replace(splits, note=note)
    leave_out(leaking, "a held-out song has the same backing track")
    return replace(splits, train=[track for track in splits.train if track not in leaking])


def _song(clip: Track) -> str:
    return clip.name.rpartition("_")[0]


def read_ikala(folder: Path) -> Splits:
    """Split by singer where `id_mapping.txt` names them, and by song otherwise."""
    mapping = folder / "id_mapping.txt"
    rows = read_rows(mapping, numeric=True) if mapping.is_file() else []
    singers = {row.fields[-1]: row.fields[0] for row in rows}
    tracks = []
    for track in _clips(folder, first=0.016, step=0.032):
        song = track.name.split("_")[0]
        tracks.append(replace(track, singer=singers.get(song, song)))
    return split_at_random(tracks, 0.1, 0.2, by_singer=True)


def _clips(folder: Path, first: float, step: float) -> list[Track]:
    for extra in _EXTRAS:
        reading_log.pass_over(folder / extra, "training reads only the clips and their pitch")
    tracks = []
    for name, audio in audio_files(folder / "Wavfile").items():
        labels = label_file(audio, folder / "PitchLabel" / f"{name}.pv")
        pitch = partial(_read_labels, labels, audio, first, step)
        band, voice = AudioSource(audio, channel=0), AudioSource(audio, channel=1)
        tracks.append(Track(name, target=(voice,), accompaniment=(band,), pitch=pitch))
    return tracks


def _read_labels(labels: Path, audio: Path, first: float, step: float) -> PitchCurve:
    def expected() -> int:
        """Each label is the centre of a window that fits in the clip."""
        with AudioReader(audio) as reader:
            return int((reader.frames / reader.rate - 2 * first) / step + 1e-6) + 1

    return read_pv(labels, first, step, expected)

"""MIR-1K (Hsu and Jang 2010) and iKala (Chan et al. 2015): karaoke clips with `.pv` labels."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import AudioSource, Splits, Track
from majl_plugins.data.readers.files import audio_files, label_file
from majl_plugins.data.splits import split_at_random, split_by_singer
from majl_plugins.io.audio_reader import AudioReader
from majl_plugins.io.pitch_table import read_pv
from majl_plugins.io.text_table import read_rows

VALID_SINGERS = ("bug", "tammy")
TEST_SINGERS = ("ariel", "khair")


def read_mir1k(folder: Path, split: str = "singer") -> Splits:
    """Split by singer, or at `random` by clip as in the MAJL paper."""
    tracks = [
        replace(track, singer=track.name.split("_")[0].lower(), song=track.name)
        for track in _clips(folder, first=0.02, step=0.02)
    ]
    if split == "singer":
        return split_by_singer(tracks, VALID_SINGERS, TEST_SINGERS)
    if split == "random":
        note = "Random 80/20 split by clip: the same songs and singers are on both sides."
        return replace(split_at_random(tracks, 0.04, 0.2, by_singer=False), note=note)
    raise unknown_name("split", split, ("singer", "random"))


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
    tracks = []
    for name, audio in audio_files(folder / "Wavfile").items():
        labels = label_file(folder / "PitchLabel" / f"{name}.pv", audio)
        tracks.append(
            Track(
                name,
                target=(AudioSource(audio, channel=1),),
                accompaniment=(AudioSource(audio, channel=0),),
                pitch=partial(_read_labels, labels, audio, first, step),
            )
        )
    if not tracks:
        raise MajlError(f"{folder / 'Wavfile'}: holds no audio.")
    return tracks


def _read_labels(labels: Path, audio: Path, first: float, step: float) -> PitchCurve:
    with AudioReader(audio) as reader:
        # Each label is the centre of a window that fits in the clip.
        expected = int((reader.frames / reader.rate - 2 * first) / step + 1e-6) + 1
    return read_pv(labels, first, step, expected)

"""MedleyDB (Bittner et al. 2014): multitrack songs. The usual target is all their voices."""

import logging
import re
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from majl_plugins.core.errors import MajlError, explained, refuse_unknown, require
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.targets import VOCALS, Target, is_voice
from majl_plugins.core.track import AudioSource, Splits, Stem, Track
from majl_plugins.data.inventory import some_of
from majl_plugins.data.readers.files import audio_file, subfolders
from majl_plugins.data.splits import (
    apart_from,
    keeping,
    split_at_random,
    split_by_singer,
    with_shared_singers_noted,
)
from majl_plugins.labels.pitch_table import read_pitch_table
from majl_plugins.storage import reading_log
from majl_plugins.storage.tables import parse_number, read_rows
from majl_plugins.storage.yaml_files import read_yaml

logger = logging.getLogger(__name__)

_VOICE = re.compile("(fe)?male (singer|speaker|rapper|screamer)|vocalists|choir|crowd|beatboxing")
TEST_SONGS = (
    "AClassicEducation_NightOwl",
    "Auctioneer_OurFutureFaces",
    "CelestialShore_DieForUs",
    "Creepoid_OldTree",
    "Debussy_LenfantProdigue",
    "MatthewEntwistle_DontYouEver",
    "MatthewEntwistle_Lontano",
    "Mozart_BesterJungling",
    "MusicDelta_Gospel",
    "PortStWillow_StayEven",
    "Schubert_Erstarrung",
    "StrandOfOaks_Spacestation",
)
# The 35 training songs of TONet (Chen et al. 2022), by artist.
_TONET_TITLES = {
    "AimeeNorwich": "Child",
    "AlexanderRoss": "GoodbyeBolero VelvetCurtain",
    "AvaLuna": "Waterduct",
    "BigTroubles": "Phantom",
    "DreamersOfTheGhetto": "HeavyLove",
    "FacesOnFilm": "WaitingForGa",
    "FamilyBand": "Again",
    "Handel": "TornamiAVagheggiar",
    "HeladoNegro": "MitadDelMundo",
    "HopAlong": "SisterCities",
    "LizNelson": "Coldwar ImComingHome Rainfall",
    "Meaxic": "TakeAStep YouListen",
    "MusicDelta": "80sRock Beatles Britpop Country1 Country2 Disco Grunge Hendrix Punk Reggae Rock "
    "Rockabilly",
    "PurlingHiss": "Lolita",
    "StevenClark": "Bounty",
    "SweetLights": "YouLetMeDown",
    "TheDistricts": "Vermont",
    "TheScarletBrand": "LesFleursDuMal",
    "TheSoSoGlos": "Emergency",
    "Wolf": "DieBekherte",
}
TONET_SONGS = tuple(
    f"{artist}_{title}" for artist, titles in _TONET_TITLES.items() for title in titles.split()
)
_SPLITS = ("artist", "standard", "tonet", "random")


class _Recording(NamedTuple):
    """One stem of a song, as its metadata has it."""

    number: int
    file: str
    instruments: set[str]
    has_melody: bool
    has_bleed: bool

    @property
    def is_voice(self) -> bool:
        return any(map(_VOICE.fullmatch, self.instruments))


def read_medleydb(
    folder: Path,
    split: str = "artist",
    annotations: str | None = None,
    allow_bleed: bool = False,
    targets: Sequence[Target] = (),
) -> Splits:
    """Songs with a voice, or all for other `targets`. `annotations` is the `Annotations` folder.

    The default split tests on the twelve songs customary in melody extraction, or without them on
    a fifth of the artists, and no held-out artist trains. `standard` trains on their other songs,
    `tonet` on only the 35 of Jing et al., and `random` is the MAJL paper's split.
    Stems that other instruments bleed into are no separation truth, unless `allow_bleed` is set.
    """
    refuse_unknown("split", [split], _SPLITS)
    labels = _label_files(Path(annotations) if annotations else folder / "Annotations")
    needs_voice = all(is_voice(target.name) for target in targets)
    tracks, bleeding = [], []
    for home in _song_folders(folder):
        if split == "tonet" and home.name not in (*TONET_SONGS, *TEST_SONGS):
            reading_log.pass_over(home, "the song is not in the split `tonet`")
            continue
        recordings = _recordings(_metadata_file(home, folder))
        if needs_voice and not any(recording.is_voice for recording in recordings):
            reading_log.pass_over(home, "the song has no voice")
            continue
        track = _track(home, recordings, labels)
        if any(recording.has_bleed for recording in recordings) and not allow_bleed:
            bleeding.append(track.name)
            track = keeping(track, "pitch")
        tracks.append(track)
    wanted = "of the split `tonet`" if split == "tonet" else "with a voice"
    require(tracks, f"{folder}: no song {wanted} at Audio/<track>/<track>_STEMS/.")
    if bleeding:
        logger.warning(
            "%s: songs whose stems have bleed are used as mixtures only (`allow_bleed`): %s.",
            *(folder, some_of(bleeding)),
        )
    if needs_voice and not any(track.has_pitch for track in tracks):
        logger.warning("%s: its annotations hold no pitch labels for any of the songs.", folder)
    return _split(tracks, split)


def _split(tracks: list[Track], split: str) -> Splits:
    test = [track for track in tracks if track.name in TEST_SONGS]
    rest = [track for track in tracks if track.name not in TEST_SONGS]
    if split == "artist" and not test:
        return split_by_singer(tracks, 0.1, 0.2)
    if split == "random" or not test:
        note = "Random 80/20 split by song: an artist can be on both sides."
        return replace(split_at_random(tracks, 0.08, 0.2, by_singer=False), note=note)
    if split == "artist":
        rest = apart_from(rest, test, "its artist has a song in the test set")
    drawn = split_at_random(rest, 0.1, 0, by_singer=True)
    return with_shared_singers_noted(replace(drawn, test=test))


def stem_instrument(metadata: Path, stem: str) -> str:
    """What plays in `<song>_STEM_<number>`, by the song's file in the folder `metadata`."""
    song, _, number = stem.partition("_STEM_")
    path = metadata / f"{song}_METADATA.yaml"
    require(path.is_file(), f"{path}: no such file. It comes with github.com/marl/medleydb.")
    for recording in _recordings(path):
        if f"{recording.number:02d}" == number:
            return " and ".join(sorted(recording.instruments))
    raise MajlError(f"{path}: names no instrument for {stem}.")


def _song_folders(folder: Path) -> list[Path]:
    homes = [home for parent in (folder, *subfolders(folder)) for home in subfolders(parent)]
    return [home for home in homes if (home / f"{home.name}_STEMS").is_dir()]


def _label_files(folder: Path) -> dict[str, Path]:
    """By their names, which all releases share, though their folders differ."""
    if not folder.is_dir():
        raise MajlError(
            f"{folder}: no such folder. The pitch labels come with github.com/marl/medleydb; "
            "copy its Annotations folder here, or name it in dataset_args as `annotations`."
        )
    reading_log.pass_over(folder, "annotations other than the target's pitch")
    found = [path for depth in ("*", "*/*", "*/*/*") for path in sorted(folder.glob(depth))]
    return {path.name: path for path in found if "pyin" not in path.parent.name.lower()}


def _metadata_file(home: Path, folder: Path) -> Path:
    places = [place / f"{home.name}_METADATA.yaml" for place in (home, folder / "Metadata")]
    return next(filter(Path.exists, places), places[0])


def _recordings(path: Path) -> list[_Recording]:
    recordings = []
    with explained(f"{path}: not MedleyDB metadata", Exception):
        metadata = read_yaml(path, strict=False)
        for key, stem in metadata["stems"].items():
            named = stem["instrument"]
            names = [named] if isinstance(named, str) else named
            played = {" ".join(name.lower().split()) for name in names}
            # A main system is the pair of microphones that hears the whole room.
            has_bleed = str(metadata.get("has_bleed")).lower() in ("yes", "true")
            has_bleed |= "main system" in played
            file = Path(stem.get("filename", "")).stem
            has_melody = stem.get("component") == "melody"
            recordings.append(_Recording(int(key[1:]), file, played, has_melody, has_bleed))
    return recordings


def _track(home: Path, recordings: list[_Recording], labels: dict[str, Path]) -> Track:
    name, stems = home.name, {}
    reading_log.pass_over(home, "the mixture is the sum of the stems")
    for recording in recordings:
        audio = AudioSource(audio_file(home / f"{name}_STEMS", recording.file))
        own = labels.get(f"{name}_STEM_{recording.number:02d}.csv")
        pitch = partial(_stem_pitch, own) if own else None
        stems[recording.number] = Stem(" ".join(sorted(recording.instruments)), (audio,), pitch)
    melody_first = sorted(recordings, key=lambda recording: not recording.has_melody)
    voices = [recording.number for recording in melody_first if recording.is_voice]
    melodic = [recording.is_voice for recording in recordings if recording.has_melody]
    target = tuple(stems[number].audio[0] for number in voices)
    others = tuple(stem.audio[0] for number, stem in stems.items() if number not in voices)
    return Track(
        name,
        mixture=() if others else target,
        target=target,
        accompaniment=others,
        pitch=_pitch(labels, name, {n: stems[n] for n in voices}, bool(melodic) and all(melodic)),
        singer=name.split("_")[0],
        song=name,
        stems=tuple(stems.values()),
        target_name=VOCALS,
    )


def _pitch(
    labels: dict[str, Path], name: str, voices: dict[int, Stem], is_all_sung: bool
) -> Callable[[], PitchCurve] | None:
    """The one labelled voice, or else the melody wherever a voice has it."""
    labelled = [stem.pitch for stem in voices.values() if stem.pitch]
    melody, intervals = labels.get(f"{name}_MELODY2.csv"), labels.get(f"{name}_INTERVALS.txt")
    if len(labelled) != 1 and melody:
        if not intervals and is_all_sung:
            return partial(read_pitch_table, melody, "Hz")
        if intervals and (sung := _stretches_of(voices, intervals)):
            return partial(_sung_melody, melody, sung)
    return next(iter(labelled), None)


def _stem_pitch(path: Path) -> PitchCurve:
    """These files stop with the last sung note."""
    return replace(read_pitch_table(path, "Hz"), open_ended=True)


def _stretches_of(stems: Container[float], path: Path) -> list[list[float]]:
    """The start and the end of each in which the melody is in one of the stems of those numbers."""
    stretches = []
    for row in read_rows(path, numeric=True):
        numbers = [value for field in row.fields[:3] if (value := parse_number(field)) is not None]
        require(len(numbers) == 3, f"{path}, line {row.line}: expected start, end and stem number.")
        stretches += [numbers[:2]] if numbers[2] in stems else []
    return stretches


def _sung_melody(path: Path, intervals: list[list[float]]) -> PitchCurve:
    curve = read_pitch_table(path, "Hz")
    sung = np.any([(curve.times >= start) & (curve.times < end) for start, end in intervals], 0)
    return replace(curve, frequencies=curve.frequencies * sung)

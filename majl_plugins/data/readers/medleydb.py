"""MedleyDB (Bittner et al. 2014): multitrack songs. The usual target is all their voices."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.targets import VOCALS, Target, is_voice
from majl_plugins.core.track import AudioSource, Splits, Stem, Track
from majl_plugins.data.inventory import some_of
from majl_plugins.data.readers.files import audio_file, subfolders
from majl_plugins.data.splits import split_at_random, without_stems
from majl_plugins.labels.pitch_table import read_pitch_table
from majl_plugins.storage import reading_log
from majl_plugins.storage.tables import parse_number, read_rows
from majl_plugins.storage.yaml_files import read_yaml

logger = logging.getLogger(__name__)

_VOICES = {
    *(
        f"{sex} {role}"
        for sex in ("male", "female")
        for role in ("singer", "speaker", "rapper", "screamer")
    ),
    *("vocalists", "choir", "crowd", "beatboxing"),
}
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
_SPLITS = ("standard", "tonet", "random")


def read_medleydb(
    folder: Path,
    split: str = "standard",
    annotations: str | None = None,
    allow_bleed: bool = False,
    targets: Sequence[Target] = (),
) -> Splits:
    """Songs with a voice, or all for other `targets`. `annotations` is the `Annotations` folder.

    The standard split tests on the twelve songs customary in melody extraction; MAJL's is `random`.
    `tonet` has the same test songs, and beside them only the 35 that Jing et al. train on.
    Stems that other instruments bleed into are no separation truth, unless `allow_bleed` is set.
    """
    if split not in _SPLITS:
        raise unknown_name("split", split, _SPLITS)
    labels = Path(annotations) if annotations else folder / "Annotations"
    if not labels.is_dir():
        raise MajlError(
            f"{labels}: no such folder. The pitch labels come with github.com/marl/medleydb; "
            "copy its Annotations folder here, or name it in dataset_args as `annotations`."
        )
    homes = [home for parent in (folder, *subfolders(folder)) for home in subfolders(parent)]
    songs = [home for home in homes if (home / f"{home.name}_STEMS").is_dir()]
    if split == "tonet":
        for home in [home for home in songs if home.name not in (*TONET_SONGS, *TEST_SONGS)]:
            reading_log.pass_over(home, "the song is not in the split `tonet`")
            songs.remove(home)
    # Releases name the folders of the annotations differently, but not their files.
    found = [path for depth in ("*", "*/*", "*/*/*") for path in sorted(labels.glob(depth))]
    files = {path.name: path for path in found if "pyin" not in path.parent.name.lower()}
    reading_log.pass_over(labels, "annotations other than the target's pitch")
    needs_voice = all(is_voice(target.name) for target in targets)
    read = [song for home in songs if (song := _track(home, folder, files, needs_voice))]
    tracks = [without_stems(t) if bleeds and not allow_bleed else t for t, bleeds in read]
    if bleeding := [track.name for track, bleeds in read if bleeds]:
        use = (
            "used as stems all the same" if allow_bleed else "used as mixtures only (`allow_bleed`)"
        )
        logger.warning(
            "%s: songs whose stems have bleed are %s: %s.", folder, use, some_of(bleeding)
        )
    if needs_voice and tracks and not any(track.has_pitch for track in tracks):
        logger.warning("%s: holds no pitch labels for any of the songs.", labels)
    if not tracks:
        wanted = "of the split `tonet`" if split == "tonet" else "with a voice"
        raise MajlError(f"{folder}: no song {wanted} at Audio/<track>/<track>_STEMS/.")
    test = [track for track in tracks if track.name in TEST_SONGS]
    if split == "random" or not test:
        reason = "" if split == "random" else ", as none of the standard test songs is here"
        note = f"Random 80/20 split by song{reason}: an artist can be on both sides."
        return replace(split_at_random(tracks, 0.08, 0.2, by_singer=False), note=note)
    rest = [track for track in tracks if track.name not in TEST_SONGS]
    return replace(split_at_random(rest, 0.1, 0, by_singer=True), test=test)


def stem_instrument(metadata: Path, stem: str) -> str:
    """What plays in `<song>_STEM_<number>`, by the song's file in the folder `metadata`."""
    song, _, number = stem.partition("_STEM_")
    path = metadata / f"{song}_METADATA.yaml"
    if not path.is_file():
        raise MajlError(f"{path}: no such file. It comes with github.com/marl/medleydb.")
    try:
        names = _instruments(read_yaml(path, strict=False)["stems"][f"S{number}"])
    except (KeyError, TypeError, AttributeError) as error:
        raise MajlError(f"{path}: names no instrument for {stem}.") from error
    return " and ".join(sorted(names))


def _track(
    home: Path, folder: Path, labels: dict[str, Path], needs_voice: bool
) -> tuple[Track, bool] | None:
    """A song, and whether its stems have bleed."""
    name = home.name
    path = home / f"{name}_METADATA.yaml"
    if not path.exists() and (folder / "Metadata" / path.name).exists():
        path = folder / "Metadata" / path.name
    try:
        metadata = read_yaml(path, strict=False)
        stems = {int(key[1:]): stem for key, stem in metadata["stems"].items()}
        voices = [number for number, stem in stems.items() if _VOICES & _instruments(stem)]
        # A main system is the pair of microphones that hears the whole room.
        bleeds = str(metadata.get("has_bleed")).lower() in ("yes", "true") or any(
            "main system" in _instruments(stem) for stem in stems.values()
        )
        files = {number: Path(stem["filename"]).stem for number, stem in stems.items()}
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise MajlError(
            f"{path}: not MedleyDB metadata ({type(error).__name__}: {error})."
        ) from error
    if needs_voice and not voices:
        reading_log.pass_over(home, "the song has no voice")
        return None
    voices.sort(key=lambda number: stems[number].get("component") != "melody")
    audio = {
        number: AudioSource(audio_file(home / f"{name}_STEMS", file))
        for number, file in files.items()
    }
    target = tuple(audio[number] for number in voices)
    others = tuple(source for number, source in audio.items() if number not in voices)
    melodic = {number for number, stem in stems.items() if stem.get("component") == "melody"}
    pitch = _pitch(labels, name, voices, is_all_sung=bool(melodic) and melodic <= set(voices))
    reading_log.pass_over(home, "the mixture is the sum of the stems")
    singer = name.split("_")[0]
    named = tuple(
        Stem(
            " ".join(sorted(_instruments(stem))),
            (audio[number],),
            partial(_stem_pitch, own)
            if (own := labels.get(f"{name}_STEM_{number:02d}.csv"))
            else None,
        )
        for number, stem in stems.items()
    )
    track = Track(name, () if others else target, target, others, pitch, singer, name)
    return replace(track, stems=named, target_name=VOCALS), bleeds


def _instruments(stem: dict[str, Any]) -> set[str]:
    names = stem["instrument"]
    return {
        " ".join(name.lower().split()) for name in ([names] if isinstance(names, str) else names)
    }


def _pitch(
    labels: dict[str, Path], name: str, voices: list[int], *, is_all_sung: bool
) -> Callable[[], PitchCurve] | None:
    """The one labelled voice, or else the melody wherever a voice has it."""
    candidates = (labels.get(f"{name}_STEM_{number:02d}.csv") for number in voices)
    labelled = [path for path in candidates if path]
    melody, intervals = labels.get(f"{name}_MELODY2.csv"), labels.get(f"{name}_INTERVALS.txt")
    if len(labelled) != 1 and melody:
        if not intervals and is_all_sung:
            return partial(read_pitch_table, melody, "Hz")
        rows = _read_intervals(intervals) if intervals else []
        if sung := [row[:2] for row in rows if row[2] in voices]:
            return partial(_sung_melody, melody, sung)
    return partial(_stem_pitch, labelled[0]) if labelled else None


def _stem_pitch(path: Path) -> PitchCurve:
    """These files stop with the last sung note."""
    return replace(read_pitch_table(path, "Hz"), open_ended=True)


def _read_intervals(path: Path) -> list[list[float]]:
    intervals = []
    for row in read_rows(path, numeric=True):
        numbers = [value for field in row.fields[:3] if (value := parse_number(field)) is not None]
        if len(numbers) < 3:
            raise MajlError(f"{path}, line {row.line}: expected start, end and stem number.")
        intervals.append(numbers)
    return intervals


def _sung_melody(path: Path, intervals: list[list[float]]) -> PitchCurve:
    curve = read_pitch_table(path, "Hz")
    sung = np.any([(curve.times >= start) & (curve.times < end) for start, end in intervals], 0)
    return replace(curve, frequencies=curve.frequencies * sung)

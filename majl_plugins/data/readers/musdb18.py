"""MUSDB18 (Rafii et al. 2017), as MP4 stems or as the HQ edition's folders. It has no pitch."""

from pathlib import Path

from majl_plugins.core.errors import refuse_unknown, require
from majl_plugins.core.targets import Target
from majl_plugins.core.track import AudioSource, Splits, Stem, Track
from majl_plugins.data.readers.files import audio_file, visible
from majl_plugins.data.splits import split_as
from majl_plugins.data.targets import from_stems
from majl_plugins.storage import reading_log

# In the order of the MP4 file's streams, which start with the mixture.
_STEMS = ("drums", "bass", "other", "vocals")
_SUFFIX = ".stem.mp4"
VALID_SONGS = (
    "Actions - One Minute Smile",
    "Alexander Ross - Goodbye Bolero",
    "ANiMAL - Rockshow",
    "Clara Berry And Wooldog - Waltz For My Victims",
    "Fergessen - Nos Palpitants",
    "James May - On The Line",
    "Johnny Lokke - Promises & Lies",
    "Leaf - Summerghost",
    "Meaxic - Take A Step",
    "Patrick Talbot - A Reason To Leave",
    "Skelpolu - Human Mistakes",
    "Traffic Experiment - Sirens",
    "Triviul - Angelsaint",
    "Young Griffo - Pennies",
)


def read_musdb18(folder: Path, target: str = "vocals") -> Splits:
    """The official split, with the customary 14 validation songs taken from `train`.

    `target` serves stored runs only: others choose a stem with the key `targets`.
    """
    refuse_unknown("MUSDB18 target", [target], _STEMS)
    train, test = (_songs(folder / split, target) for split in ("train", "test"))
    require(train or test, f"{folder}: no songs in train/ or test/, as *{_SUFFIX} or as folders.")
    homes = ["valid" if track.name in VALID_SONGS else "train" for track in train]
    return split_as(train + test, homes + ["test"] * len(test))


def _songs(folder: Path, target: str) -> list[Track]:
    tracks: dict[str, Track] = {}
    for path in visible(folder) if folder.is_dir() else ():
        if path.is_dir():
            sources = [AudioSource(audio_file(path, stem)) for stem in _STEMS]
            reading_log.pass_over(path, "the mixture is the sum of the four stems")
        elif path.name.endswith(_SUFFIX):
            sources = [AudioSource(path, stream=index + 1) for index in range(len(_STEMS))]
        else:
            continue
        stems = tuple(Stem(stem, (source,)) for stem, source in zip(_STEMS, sources, strict=True))
        name = path.name.removesuffix(_SUFFIX)
        track = Track(name, singer=name.split(" - ")[0], song=name, full_stems=True, stems=stems)
        tracks.setdefault(name, from_stems(track, Target(target)))
    return list(tracks.values())

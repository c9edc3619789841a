"""Write the marks of the recordings that trained the weights in the package.

    python recipes/benchmarks/packaged_tracks.py majl_plugins/weights

`$MAJL_DATA` must hold the datasets of the recipes in recipes/produced, recipes/sung_notes,
recipes/bass, recipes/piano and hparams/karaoke.yaml. Generated music and Debian's are left out.
"""

import sys
from functools import cache
from pathlib import Path

from majl_plugins.data.datasets import open_dataset
from majl_plugins.evaluation.trained_tracks import public_song_marks, training_marks

# The vocals started from `karaoke`. Bach10's instruments trained them one by one.
TRAINED_ON = {
    "karaoke": ["mir1k"],
    "vocals": [
        *("mir1k", "voices", "produced_voices", "multitracks", "multitrack_solos", "songs"),
        *("ssvd", "bach10", "bach10_solos"),
    ],
    "bass": ["multitracks", "voices", "songs"],
    "piano": ["maps_pianos"],
}
# The split of the time, which has three more training songs than today's default.
ARGUMENTS = {"mir1k": {"split": "singer"}}
# The excerpts in Multitracks/train whose whole songs are in MUSDB18 or MedleyDB.
MULTITRACK_SONGS = (
    "Black Bloc - If You Want Success",
    "Clara Berry And Wooldog - Air Traffic",
    "Phre The Eon - Everybody's Falling Apart",
)


@cache
def marks_of(dataset: str) -> frozenset[str]:
    """Of its training split."""
    tracks = open_dataset(dataset, None, ARGUMENTS.get(dataset, {})).train
    # MedleyDB's vocal stems lie in ProducedVoices as ARTIST/TITLE.
    songs = {"multitracks": MULTITRACK_SONGS, "produced_voices": [t.name for t in tracks]}
    by_name = public_song_marks(*songs.get(dataset, ()))
    print(f"{dataset}: {len(tracks)} tracks, and {len(by_name)} songs by name")
    return training_marks(tracks).union(by_name)


if __name__ == "__main__":
    for name, datasets in TRAINED_ON.items():
        marks = sorted({mark for dataset in datasets for mark in marks_of(dataset)})
        Path(sys.argv[1], f"{name}.tracks").write_text("".join(f"{mark}\n" for mark in marks))

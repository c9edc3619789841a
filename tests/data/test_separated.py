"""The dataset `separated` takes from each song's folder what its record says is there."""

import pytest
from helpers import tone, write_audio

from majl_plugins import MajlError
from majl_plugins.cli.main import main
from majl_plugins.core.targets import parse_targets
from majl_plugins.data.datasets import open_dataset


@pytest.fixture
def separated(tmp_path):
    write_audio(tmp_path / "music/a.wav", tone(220, 0.5))

    def read(*commands, targets=None):
        for words in commands:
            places = [str(tmp_path / "music"), "--tree", "-o", str(tmp_path / "out")]
            assert main(["separate", *places, *words.split()]) == 0
        splits = open_dataset(
            "separated", str(tmp_path / "out"), {}, targets=parse_targets(targets)
        )
        return splits.train[0]

    return read


def names(sources):
    return [source.path.name for source in sources]


def test_transposed_files_never_meet_the_original_song(separated):
    with pytest.raises(MajlError, match="none of its 1 songs"):
        separated("--transpose 3 --only vocals,f0")
    track = separated("--transpose 3")
    assert names(track.mixture_sources) == ["vocals.wav", "accompaniment.wav"] and track.has_pitch


def test_a_basss_curve_labels_only_a_bass(separated):
    with pytest.raises(MajlError, match="has vocals"):
        separated("--stems bass --only f0")
    track = separated(targets="bass")
    assert names(track.mixture) == ["a.wav"] and track.has_pitch


def test_a_leftover_stem_is_not_added(separated):
    track = separated("", "--stems lead_vocals --overwrite", targets="lead_vocals")
    assert names(track.mixture_sources) == ["lead_vocals.wav", "accompaniment.wav"]

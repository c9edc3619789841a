import numpy as np
import pytest
from helpers import pitch_rows, write_audio, write_text

from majl_plugins import MajlError
from majl_plugins.data.loading import load_track
from majl_plugins.data.readers.custom import read_custom

LEVELS = {"mixture": 0.75, "vocals": 0.25, "accompaniment": 0.5, "drums": 0.375, "bass": 0.125}


def add_song(home, *parts):
    for part in parts:
        if part == "pitch":
            write_text(home / "pitch.csv", pitch_rows(220, 0.5))
        else:
            write_audio(home / f"{part}.wav", np.full(8000, LEVELS[part]))


def described(track):
    loaded = load_track(track, 16000)
    return loaded.mixture[0], None if loaded.target is None else loaded.target[0], track.has_pitch


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ("vocals accompaniment pitch", (0.75, 0.25, True)),
        ("vocals drums bass", (0.75, 0.25, False)),
        ("mixture vocals", (0.75, 0.25, False)),
        ("mixture accompaniment", (0.75, 0.25, False)),
        ("mixture pitch", (0.75, None, True)),
        ("mixture", (0.75, None, False)),
        ("vocals pitch", (0.25, 0.25, True)),
    ],
)
def test_any_mix_of_labels(tmp_path, parts, expected):
    add_song(tmp_path / "song", *parts.split())
    assert [described(track) for track in read_custom(tmp_path).train] == [expected]


def test_loose_files_and_another_target(tmp_path):
    add_song(tmp_path / "band", "drums", "bass")
    write_audio(tmp_path / "take.wav", np.full(8000, 0.5))
    write_text(tmp_path / "take.txt", pitch_rows(220, 0.5))
    splits = read_custom(tmp_path, target="bass", valid_share=0, test_share=0)
    assert [described(track) for track in splits.train] == [(0.5, None, True), (0.5, 0.125, False)]
    with pytest.raises(MajlError, match=r"band: holds bass\.wav but no 'vocals' stem"):
        read_custom(tmp_path)


def test_held_out_songs_are_drawn_from_the_fully_labelled(tmp_path):
    for number in range(8):
        add_song(
            tmp_path / str(number), *(("vocals", "drums", "pitch") if number < 3 else ["mixture"])
        )
    splits = read_custom(tmp_path)
    assert [track.fully_labelled for track in (*splits.valid, *splits.test)] == [True, True]
    assert len(splits.train) == 6


def test_given_splits_may_reuse_names(tmp_path):
    for split in ("train", "Validation", "test"):
        add_song(tmp_path / split / "1", "vocals", "drums")
    splits = read_custom(tmp_path)
    assert [tracks[0].name for tracks in (splits.train, splits.valid, splits.test)] == [
        "train/1",
        "valid/1",
        "test/1",
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            "vocals,accompaniment_1,accompaniment_2,f0\n"
            '"é, 1/vocals.wav","é, 1/drums.wav","é, 1/bass.wav","é, 1/pitch.csv"',
            "utf-8",
        ),
        (
            "My songs;;\r\n Mixture ;Vocals;Pitch;Genre\r\n\r\n"
            'é, 1\\mixture.wav;é, 1\\vocals.wav;é, 1\\pitch.csv;"pop\nrock"\r\n;;;\r\n',
            "utf-8-sig",
        ),
        (
            "mixture\ttarget\tpitch\tsinger\ré, 1/mixture.wav\té, 1/vocals.wav\té, 1/pitch.csv",
            "utf-16",
        ),
    ],
)
def test_manifests_as_people_save_them(tmp_path, text, encoding):
    add_song(tmp_path / "é, 1", *LEVELS, "pitch")
    (tmp_path / "list.csv").write_bytes(text.encode(encoding))
    assert [described(track) for track in read_custom(tmp_path / "list.csv").train] == [
        (0.75, 0.25, True)
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "mixture,pich\nmixture.wav,pitch.csv",
            "line 1: Unknown column 'pich'. Did you mean 'pitch'",
        ),
        ("mixture\nmixture.wav\nother.wav", "line 3: .*other.wav: no such file"),
        ("mixture,split\nmixture.wav,tset", "line 2: Unknown split 'tset'"),
        ("mixture\nmixture.wav\nmixture.wav", "line 3: a second song"),
        ("name,mixture\na,b,mixture.wav", "line 2: more fields"),
        ('mixture,name\nmixture.wav,"a\nmixture.wav,b', "line 2: a quotation mark"),
        ("mixture.wav,pitch.csv", "needs a header"),
        ("name,mixture\ncafé,mixture.wav", "line 2: not Unicode"),
    ],
)
def test_a_bad_manifest_is_explained(tmp_path, text, cause):
    add_song(tmp_path, "mixture", "pitch")
    (tmp_path / "manifest.csv").write_bytes(text.encode("cp1252"))
    with pytest.raises(MajlError, match=f"manifest.csv.*{cause}"):
        read_custom(tmp_path)


def test_stems_of_different_lengths_are_refused(tmp_path):
    add_song(tmp_path / "song", "vocals")
    write_audio(tmp_path / "song" / "accompaniment.wav", np.zeros(32000))
    with pytest.raises(MajlError, match=r"vocals\.wav: lasts 0\.50 s, but .* lasts 2\.00 s"):
        load_track(read_custom(tmp_path).train[0], 16000)

import numpy as np
import pytest
from helpers import pitch_rows, write_audio, write_text
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import MajlError
from majl_plugins.core.targets import parse_targets
from majl_plugins.data.datasets import open_dataset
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


def test_loose_files_and_another_name_for_the_voice(tmp_path):
    add_song(tmp_path / "band", "drums", "bass")
    (tmp_path / "band/bass.wav").rename(tmp_path / "band/ann.wav")
    write_audio(tmp_path / "take.wav", np.full(8000, 0.5))
    write_text(tmp_path / "take.txt", pitch_rows(220, 0.5))
    splits = read_custom(tmp_path, target="ann", valid_share=0, test_share=0)
    assert [described(track) for track in splits.train] == [(0.5, None, True), (0.5, 0.125, False)]
    with pytest.raises(MajlError, match=r"band: holds ann\.wav but no 'vocals' stem"):
        read_custom(tmp_path)


def test_an_instrument_in_place_of_the_voice_serves_only_stored_runs(tmp_path):
    add_song(tmp_path / "band", "drums", "bass")
    with pytest.raises(MajlError, match="set the key `targets: bass`"):
        open_dataset("custom", str(tmp_path), {"target": "bass"})
    (track,) = open_dataset("custom", str(tmp_path), {"target": "bass"}, earlier=True).train
    assert described(track) == (0.5, 0.125, False)


def lay_out(folder, files):
    """Each is `path:part`, and holds that part's level."""
    for name, part in (file.split(":") for file in files.split(", ")):
        if part == "pitch":
            write_text(folder / name, pitch_rows(220, 0.5))
        else:
            write_audio(folder / f"{name}.wav", np.full(8000, LEVELS[part]))


@pytest.mark.parametrize("targets", [None, "vocals"])
@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ("s/mixture:mixture, s/Instrumental:accompaniment", {"s": False}),
        ("s/mix:mixture, s/no_vocals:accompaniment, s/f0.csv:pitch", {"s": True}),
        ("s/mix:mixture, s/vocals_removed:accompaniment", {"s": False}),
        ("s/mix:mixture, s/minus one:accompaniment", {"s": False}),
        ("s/Hi_vocals:vocals, s/Hi_no_vocals:accompaniment", {"s": False}),
        ("s/01_Vocals/a:vocals, s/02_Drums/b:drums, s/03_Bass/c:bass", {"s": False}),
        ("s/mixture:mixture, s/stems/vocals:vocals, s/stems/band:accompaniment", {"s": False}),
        ("s/Lead Vocals:bass, s/backing_vocals:bass, s/band:accompaniment", {"s": False}),
        ("s/vocals/a:bass, s/vocals/b:bass, s/drums/c:drums, s/low end/d:bass", {"s": False}),
        ("x/s/vocals/take:vocals, x/s/drums/take:drums, x/s/bass/take:bass", {"x/s": False}),
        ("s/vocals:vocals, s/drums/kick:drums, s/drums/hat:bass, s/pitch.csv:pitch", {"s": True}),
        (
            "mixtures/a:mixture, mixtures/B b:mixture, instrumentals/a:accompaniment, "
            "instrumentals/b_b (Instrumental):accompaniment, pitch/a.csv:pitch",
            {"a": True, "B b": False},
        ),
        (
            "mix/My Voice:mixture, mix/My Piano:mixture, "
            "vocals/My Voice:vocals, vocals/My Piano_vocals:vocals",
            {"My Voice": False, "My Piano": False},
        ),
        (
            "train/vocals/1:vocals, train/vocals/2:vocals, train/vocals/2.f0.csv:pitch, "
            "train/no_vocals/1:accompaniment, train/no_vocals/2:accompaniment",
            {"1": False, "2": True},
        ),
        (
            "piano/vocals:vocals, piano/band:accompaniment, "
            "drums/vocals:vocals, drums/band:accompaniment",
            {"piano": False, "drums": False},
        ),
    ],
)
def test_layouts_of_songs_with_stems(tmp_path, files, expected, targets):
    lay_out(tmp_path, files)
    shares = {"valid_share": 0, "test_share": 0}
    tracks = open_dataset("custom", str(tmp_path), shares, targets=parse_targets(targets)).train
    assert {track.name: described(track) for track in tracks} == {
        name: (0.75, 0.25, has_pitch) for name, has_pitch in expected.items()
    }


def test_one_songs_folder_is_a_dataset(tmp_path):
    add_song(tmp_path, "vocals", "accompaniment", "pitch")
    assert [described(track) for track in read_custom(tmp_path).train] == [(0.75, 0.25, True)]


def test_paired_folders_may_hold_the_splits_and_songs_without_a_partner(tmp_path):
    files = "mixtures/test/a:mixture, karaoke/test/a:accompaniment, mixtures/train/b:mixture"
    lay_out(tmp_path, f"{files}, karaoke/train/c:accompaniment")
    splits = read_custom(tmp_path)
    assert [described(track) for track in splits.test] == [(0.75, 0.25, False)]
    assert [(t.name, t.has_stems, t.is_backing) for t in splits.train] == [
        ("b", False, False),
        ("c", False, True),
    ]


def test_a_stored_run_finds_only_the_songs_that_it_began_with(tmp_path):
    files = "x/a/vocals:vocals, x/b/mix:mixture, x/b/karaoke:accompaniment"
    lay_out(tmp_path, f"{files}, x/c/vocals/1:vocals, x/c/drums/2:drums")
    for earlier, names in ((True, ["x/a"]), (False, ["x/a", "x/b", "x/c"])):
        splits = read_custom(tmp_path, valid_share=0, test_share=0, earlier=earlier)
        assert [track.name for track in splits.train] == names


def test_of_two_singers_one_is_held_out_and_one_that_the_user_trains_on_is_not(tmp_path):
    for name in ("ann/1", "ann/2", "ann/3", "ann/4", "bo/1", "bo/2", "bo/3"):
        add_song(tmp_path / name, "vocals")
    splits = read_custom(tmp_path)
    singers = [[t.singer for t in own] for own in (splits.train, splits.valid, splits.test)]
    assert singers == [["ann"] * 4, ["bo"], ["bo"] * 2] and not splits.note
    assert "in training too" in read_custom(tmp_path, earlier=True).note
    for name in ("train/bo/4", "cy/1", "di/1"):
        add_song(tmp_path / name, "vocals")
    splits = read_custom(tmp_path, valid_share=0.4, test_share=0.4)
    assert "bo" not in {t.singer for t in (*splits.valid, *splits.test)} and not splits.note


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
        ("id,mix,subset\na,mixture.wav,test\nb,mixture.wav,trian", "line 3: Unknown split"),
        ("mixture,singr\nmixture.wav,ann", "Did you mean 'singer'"),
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


@pytest.mark.parametrize(
    "name",
    [
        "vocals.f0.csv",
        "vocals.csv",
        "Vocals.txt",
        "song_pitch.tsv",
        "mixture.f0",
        "vocals_vamp_pyin_pyin_smoothedpitchtrack.csv",
    ],
)
def test_labels_are_found_by_the_name_of_a_stem(tmp_path, name):
    add_song(tmp_path / "song", "vocals", "drums")
    write_text(tmp_path / "song" / name, pitch_rows(220, 0.5))
    write_text(tmp_path / "song" / "drums.csv", pitch_rows(110, 0.5))
    assert read_custom(tmp_path).train[0].pitch().frequencies[0] == 220


def test_whatever_is_not_used_is_named(tmp_path, caplog):
    add_song(tmp_path / "flat", "vocals", "accompaniment", "drums")
    add_song(tmp_path / "ann" / "deep", "vocals", "pitch")
    add_song(tmp_path / "separated" / "take", "vocals", "accompaniment")
    unused = ["flat/pitch.pv", "flat/vocals.txt", "ann/deep/f0.csv", "lost.csv"]
    unused += ["separated/take/f0.csv", "separated/take/notes.mid"]
    for name in (*unused, ".DS_Store"):
        write_text(tmp_path / name, "la la la")
    (tmp_path / "ann" / "loop").symlink_to(tmp_path)
    caplog.set_level("INFO")
    splits = open_dataset("custom", str(tmp_path), {"valid_share": 0, "test_share": 0})
    assert [(t.name, t.singer, t.has_pitch) for t in splits.train] == [
        ("ann/deep", "ann", True),
        ("flat", "", False),
    ]
    warnings = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    named = {name for line in warnings for name in line[:-1].rpartition(": ")[2].split(", ")}
    separated = {"separated/take/vocals.wav", "separated/take/accompaniment.wav"}
    assert named == {*unused, "flat/drums.wav", *separated}
    assert "training: 1 with stems and pitch (solo), 1 with stems only" in caplog.text


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("mixture,vocals,f0_path,subset", "mixture.wav,vocals.wav,pitch.csv,test", (0.25, True)),
        ("Vocal File,drums,bass_path,fold", "vocals.wav,drums.wav,bass.wav,test", (0.25, False)),
        ("voice,instrumental,usage", "vocals.wav,accompaniment.wav,test", (0.25, False)),
        ("mixture,comment,age,vocal,single,split", "mixture.wav,ok,30,yes,no,test", (None, False)),
        ("path,pitch_range,labels,set", "mixture.wav,high,pitch.csv,test", (None, True)),
        ("file,mixture,f0_mean,split", "drums.wav,mixture.wav,220,test", (None, False)),
    ],
)
def test_a_manifests_columns_go_by_name_and_then_by_cells(tmp_path, header, row, expected):
    add_song(tmp_path, *LEVELS, "pitch")
    splits = read_custom(write_text(tmp_path / "list.csv", f"{header}\n{row}"))
    assert [described(track) for track in splits.test] == [(0.75, *expected)]


def test_a_column_of_files_without_a_role_is_named(tmp_path, caplog):
    add_song(tmp_path, "vocals", "drums")
    write_text(tmp_path / "manifest.csv", "vocals,kit\nvocals.wav,drums.wav")
    open_dataset("custom", str(tmp_path), {})
    assert "column 'kit' has no known role): drums.wav" in caplog.text


def test_a_datasets_tables_of_one_kind_share_a_line_of_the_log(tmp_path, caplog):
    add_song(tmp_path, "mixture")
    for name in "ab":
        write_text(tmp_path / f"{name}.csv", "time,f0,confidence\n0,99,0.1\n0.01,220,0.9")
    path = write_text(tmp_path / "list.csv", "id,mix,f0\na,mixture.wav,a.csv\nb,mixture.wav,b.csv")
    for track in open_dataset("custom", str(path), {"valid_share": 0, "test_share": 0}).train:
        track.pitch()
    assert caplog.text.count("unvoiced where 'confidence' is below 0.5") == 1


def test_two_stray_quotation_marks_swallow_no_rows(tmp_path):
    add_song(tmp_path, "mixture")
    text = 'name,mixture,notes\na,mixture.wav,"open\nb,mixture.wav,x\nc,mixture.wav,12"'
    with pytest.raises(MajlError, match="line 2: a quotation mark"):
        read_custom(write_text(tmp_path / "list.csv", text))


@pytest.mark.parametrize(("singers", "split"), [("abcd", ""), ("abcd", "test"), ("ab", "")])
def test_a_held_out_singer_leaves_training_altogether(tmp_path, caplog, singers, split):
    add_song(tmp_path, "mixture", "vocals", "pitch")
    caplog.set_level("INFO")
    rows = ["name,singer,mixture,vocals,pitch,split"]
    for singer in singers:
        rows += [f"{singer}1,{singer},mixture.wav,vocals.wav,pitch.csv,{split * (singer == 'a')}"]
        rows += [f"{singer}2,{singer.upper()},mixture.wav,,pitch.csv,"]
    splits = read_custom(write_text(tmp_path / "list.csv", "\n".join(rows)))
    held_out = {track.singer for track in (*splits.valid, *splits.test)}
    assert len(held_out) == len(singers) // 2
    assert [t.name for t in splits.train] == [
        singer + number for singer in singers if singer not in held_out for number in "12"
    ]
    assert all(f"{singer}2" in caplog.text for singer in held_out)


@given(st.text('ab,;"\n\t ', max_size=30))
def test_any_manifest_gives_songs_or_one_line(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("songs") / "list.csv"
    write_text(path.with_name("a"), "")
    try:
        assert read_custom(write_text(path, f"mixture,name\n{text}")).train
    except MajlError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)

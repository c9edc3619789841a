"""The public datasets, in folders laid out like the official ones."""

import json

import numpy as np
import pytest
from helpers import (
    add_medleydb_song,
    encode,
    make_mir1k,
    make_stem_synth,
    pitch_rows,
    tone,
    write_audio,
    write_text,
)

from majl_plugins import MajlError, PitchGrid
from majl_plugins.core.targets import Target
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.loading import check_track, load_track
from majl_plugins.data.readers.medleydb import TEST_SONGS, TONET_SONGS
from majl_plugins.data.splits import hide_labels
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.corpus import gather_corpus


def read(name, folder, **arguments):
    return open_dataset(name, str(folder), arguments)


def names(splits):
    return [
        [track.name for track in tracks] for tracks in (splits.train, splits.valid, splits.test)
    ]


def test_mir1k_channels_timing_and_split(mir1k):
    write_audio(mir1k / "UndividedWavfile" / "amy_1.wav", tone(220, 1))
    write_text(mir1k / "Wavfile" / "._amy_1_01.wav", "")
    write_text(mir1k / "PitchLabel" / "ariel_1_01.pv", "0 \n" * 9 + "69 \n" + "0 \n" * 39)
    splits = read("mir1k", mir1k)
    assert names(splits)[1:] == [["bug_1_01"], ["ariel_1_01"]] and len(splits.train) == 4
    loaded = load_track(splits.test[0], 16000)
    assert loaded.target == pytest.approx(tone(440 * 2 ** (-3 / 12), 1), abs=1e-4)
    assert (loaded.mixture - loaded.target).std() == pytest.approx(0.1, rel=0.03)
    assert np.flatnonzero(loaded.pitch.at(np.arange(51) * 0.02)).tolist() == [10]


def test_the_random_split_says_what_it_is(tmp_path):
    splits = read("mir1k", make_mir1k(tmp_path, ["amy"], clips=25), split="random")
    assert list(map(len, names(splits))) == [19, 1, 5]
    assert "same songs" in splits.note


def test_by_default_no_held_out_backing_track_trains(tmp_path, caplog):
    make_mir1k(tmp_path, ["amy", "bobon", "leon", "tammy", "khair"])
    for file in list(tmp_path.glob("*/*_1_01.*")):
        for old, new in (("bobon_1", "bobon_3"), ("leon_1", "leon_3"), ("khair_1", "khair_5")):
            file.with_name(file.name.replace(old, new)).write_bytes(file.read_bytes())
    by_singer = read("mir1k", tmp_path, split="singer")
    assert len(by_singer.train) == 5 and "backing tracks" in by_singer.note
    assert names(read("mir1k", tmp_path)) == [["amy_1_01", "bobon_1_01"], *names(by_singer)[1:]]
    assert names(open_dataset("mir1k", str(tmp_path), {}, earlier=True)) == names(by_singer)
    assert not caplog.text
    caplog.set_level("INFO")
    write_text(tmp_path / "Lyrics/amy_1_01.txt", "la")
    write_text(tmp_path / "stray.txt", "la")
    read("mir1k", tmp_path)
    (warning,) = (record for record in caplog.records if record.levelname == "WARNING")
    assert "stray.txt" in warning.getMessage() and "the same backing track" in caplog.text


def test_without_a_split_every_mir1k_clip_trains(mir1k):
    assert list(map(len, names(read("mir1k", mir1k, split="none")))) == [6, 0, 0]


def test_hidden_labels_are_gone_from_the_tracks(tmp_path):
    tracks = hide_labels(read("mir1k", make_mir1k(tmp_path, "abcdefg")).train, 3)
    kinds = [(track.has_stems, track.has_pitch) for track in tracks]
    assert [kinds.count(kind) for kind in [(True, True), (True, False), (False, True)]] == [3, 2, 2]
    assert all(not track.accompaniment for track in tracks if not track.has_stems)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ("60\n" * 20, "labels end at 0.40 s"),
        ("60\n" * 99, "labels end at 1.98 s"),
        ("120\n" * 49, "49 of 49 .* outside"),
    ],
)
def test_labels_that_do_not_fit_are_refused(mir1k, labels, cause):
    write_text(mir1k / "PitchLabel" / "ariel_1_01.pv", labels)
    with pytest.raises(MajlError, match=f"ariel_1_01.pv: {cause}"):
        check_track(read("mir1k", mir1k).test[0], 16000, PitchGrid())


def test_ikala_has_its_own_timing(tmp_path):
    write_audio(tmp_path / "Wavfile" / "10161_chorus.wav", np.zeros((44100, 2)), 44100)
    write_text(tmp_path / "PitchLabel" / "10161_chorus.pv", "69\n" * 31)
    assert read("ikala", tmp_path).train[0].pitch().times[:2] == pytest.approx([0.016, 0.048])


def test_melody_sets_keep_the_sung_clips(tmp_path):
    for clip, labels in (("train01", "train01"), ("train13MIDI", "train13"), ("jazz1", "jazz1")):
        write_audio(tmp_path / f"{clip}.wav", tone(220, 1))
        write_text(tmp_path / f"{labels}REF.txt", pitch_rows(220, 1).replace(",", "\t"))
    assert names(read("mirex05", tmp_path)) == [[], [], ["train01"]]
    assert names(read("adc2004", tmp_path, vocal_only=False))[2] == [
        "jazz1",
        "train01",
        "train13MIDI",
    ]


def test_medleydb_sums_the_voices_and_masks_an_instruments_melody(tmp_path):
    name = "AClassicEducation_NightOwl"
    add_medleydb_song(tmp_path, name, ["male singer", "piano", ["vocalists", "claps"]], [1, 2, 3])
    melody = tmp_path / "Annotations" / "Melody"
    write_text(melody / "Melody2" / f"{name}_MELODY2.csv", pitch_rows(220, 1))
    write_text(melody / "Intervals" / f"{name}_INTERVALS.txt", "0\t0.3\t1\r0.3\t0.6\t2\r0.6\t1\t3")
    add_medleydb_song(tmp_path, "Solo_Song", ["piano", "female singer"], [1, 2])
    add_medleydb_song(tmp_path, "No_Voice", ["piano"], [1])
    splits = read("medleydb", tmp_path)
    assert names(splits) == [["Solo_Song"], [], [name]]
    duet, solo = (load_track(tracks[0], 16000) for tracks in (splits.test, splits.train))
    assert (duet.target[0], duet.mixture[0]) == (4 / 16, 6 / 16)
    assert duet.pitch.at(np.array([0.1, 0.4, 0.8])) == pytest.approx([220, 0, 220])
    assert solo.pitch.at(np.array([0.1, 0.9])) == pytest.approx([200, 0])
    assert solo.pitch.times[-1] > 0.98


def artists(splits):
    return [{track.singer for track in own} for own in (splits.train, splits.valid, splits.test)]


def test_medleydb_keeps_its_artists_apart_with_or_without_its_test_songs(tmp_path):
    for name in (f"{artist}_{title}" for artist in ("A", "B", "C", "Creepoid") for title in "xyz"):
        add_medleydb_song(tmp_path, name, ["male singer"], [1])
    train, valid, test = artists(read("medleydb", tmp_path))
    assert (len(train), len(valid), len(test), len(train | valid | test)) == (2, 1, 1, 4)
    stored = open_dataset("medleydb", str(tmp_path), {}, earlier=True)
    assert names(stored) == names(read("medleydb", tmp_path, split="random"))
    add_medleydb_song(tmp_path, "Creepoid_OldTree", ["male singer"], [1])
    train, valid, test = artists(read("medleydb", tmp_path))
    assert (train | valid, test) == ({"A", "B", "C"}, {"Creepoid"})
    assert "Creepoid_x" in str(names(read("medleydb", tmp_path, split="standard"))[:2])


def add_moises_song(home, artist, stems):
    """Recording n holds the constant n / 16."""
    listed, number = [], 0
    for stem, kinds in stems.items():
        listed.append({"stemName": stem, "tracks": []})
        for number, kind in enumerate(kinds, number + 1):  # noqa: B020
            name = f"{home.name}-{number}"
            listed[-1]["tracks"].append({"id": name, "extension": "wav", "trackType": kind})
            write_audio(home / stem / f"{name}.wav", np.full(800, number / 16))
    write_text(home / "data.json", json.dumps({"artist": artist, "song": "S", "stems": listed}))


@pytest.mark.parametrize("reader", ["moisesdb", "custom"])
def test_moisesdb_is_split_by_its_artists(tmp_path, reader):
    stems = {"vocals": ["lead male singer", "background vocals"], "other_keys": ["synth pad"]}
    for number, artist in enumerate(["Zoë", "zoe\u0308", "Bo", "Bo", "Cy", "Cy"]):
        add_moises_song(tmp_path / f"moisesdb_v0.1/{number}", artist, stems)
    splits = read(reader, tmp_path)
    assert sorted(map(tuple, artists(splits))) == [("Bo",), ("Cy",), ("Zoë",)]
    loaded = load_track(splits.test[0], 16000)
    assert (loaded.target[0], loaded.mixture[0], len(splits.test)) == (3 / 16, 6 / 16, 2)


def test_moisesdb_names_its_lead_and_any_bad_description(tmp_path):
    voices = ["background vocals", "lead female singer"]
    add_moises_song(tmp_path / "a", "Ann", {"vocals": voices, "bass": ["bass guitar"]})
    (track,) = open_dataset("moisesdb", str(tmp_path), {}, targets=[Target("lead_vocals")]).train
    assert load_track(track, 16000).target[0] == 2 / 16 and track.full_stems
    write_text(tmp_path / "a/data.json", '{"artist": "Ann"}')
    with pytest.raises(MajlError, match=r"data\.json: does not describe"):
        read("moisesdb", tmp_path)


def test_tonets_split_has_only_its_own_songs(tmp_path):
    assert len(set(TONET_SONGS) - set(TEST_SONGS)) == 35
    for name in ("Creepoid_OldTree", "MusicDelta_Rockabilly", "Other_Song"):
        add_medleydb_song(tmp_path, name, ["male singer", "piano"], [1])
    splits = read("medleydb", tmp_path, split="tonet")
    assert names(splits) == [["MusicDelta_Rockabilly"], [], ["Creepoid_OldTree"]]


def test_mdb_stem_synth_can_have_each_instrument_in_each_split(tmp_path):
    folder, metadata = make_stem_synth(tmp_path, ["Violin", ["tuba", "flute"]])
    arguments = {"split": "instrument", "metadata": str(metadata)}
    corpus = gather_corpus(
        Settings(dataset="mdb_stem_synth", data_folder=str(folder), dataset_args=arguments)
    )
    for tracks in (corpus.train, corpus.valid, corpus.test):
        played = {track.name[-8:]: track.parts[0].instrument for track in tracks}
        assert played == {"01.RESYN": "violin", "02.RESYN": "flute and tuba"}
    with pytest.raises(MajlError, match="give MedleyDB's Metadata folder"):
        read("mdb_stem_synth", folder, split="instrument")
    write_text(metadata / "Bob_Two_METADATA.yaml", "stems: {}")
    with pytest.raises(MajlError, match="yaml: names no instrument for Bob_Two_STEM_01"):
        read("mdb_stem_synth", folder, **arguments)


def test_medleydb_as_first_released(tmp_path):
    add_medleydb_song(tmp_path, "Creepoid_OldTree", ["male singer", "piano"], [1])
    add_medleydb_song(tmp_path, "Only_Melody", ["piano", "female singer"])
    labels = tmp_path / "Annotations"
    (labels / "Pitch").rename(labels / "Pitch_Annotations")
    write_text(labels / "Melody_Annotations/MELODY2/Only_Melody_MELODY2.csv", pitch_rows(220, 1))
    splits = read("medleydb", tmp_path)
    assert [t.pitch().frequencies[0] for t in (*splits.test, *splits.train)] == [100, 220]


@pytest.mark.parametrize(("other", "has_bleed"), [("piano", "yes"), ("Main System", "no")])
def test_stems_with_bleed_are_no_separation_truth(tmp_path, caplog, other, has_bleed):
    add_medleydb_song(tmp_path, "Live_Song", ["male singer", other], [1], has_bleed=has_bleed)
    (track,) = read("medleydb", tmp_path).train
    loaded = load_track(track, 16000)
    assert (loaded.mixture[0], loaded.target, track.has_pitch) == (3 / 16, None, True)
    assert "bleed are used as mixtures only (`allow_bleed`): Live_Song" in caplog.text
    assert read("medleydb", tmp_path, allow_bleed=True).train[0].has_stems


def add_musdb_song(folder, split, name):
    for number, stem in enumerate(("drums", "bass", "other", "vocals"), 1):
        write_audio(folder / split / name / f"{stem}.wav", np.full((16000, 2), number / 16))


def test_musdb18_hq(tmp_path):
    for split, name in (("train", "A - B"), ("train", "Leaf - Summerghost"), ("test", "C - D")):
        add_musdb_song(tmp_path, split, name)
    splits = read("musdb18", tmp_path)
    assert names(splits) == [["A - B"], ["Leaf - Summerghost"], ["C - D"]]
    loaded = load_track(splits.test[0], 16000)
    assert (loaded.target[0], loaded.mixture[0], loaded.pitch) == (4 / 16, 10 / 16, None)


def test_musdb18_mp4_has_the_voice_in_its_last_stream(tmp_path):
    streams = [np.stack([tone(hz, 1, 44100, [1])] * 2, 1) for hz in (100, 200, 300, 400, 500)]
    encode(tmp_path / "train" / "A - B.stem.mp4", "aac", streams, 44100)
    loaded = load_track(read("musdb18", tmp_path).train[0], 16000)
    peaks = [
        np.flatnonzero(abs(np.fft.rfft(x[:16000])) > 800).tolist()
        for x in (loaded.target, loaded.mixture)
    ]
    assert peaks == [[500], [200, 300, 400, 500]]


def test_a_test_song_never_trains_through_another_dataset(tmp_path, caplog):
    for name in ("AClassicEducation_NightOwl", "Other_Song"):
        add_medleydb_song(tmp_path / "medley", name, ["male singer", "piano"], [1])
    for name in ("A Classic Education - NightOwl", "A - B"):
        add_musdb_song(tmp_path / "musdb", "train", name)
    folders = {"data_folder": str(tmp_path / "medley"), "musdb18_folder": str(tmp_path / "musdb")}
    corpus = gather_corpus(Settings(dataset="medleydb", **folders))
    assert [track.name for track in corpus.train] == ["Other_Song", "musdb18/A - B"]
    assert "same song: musdb18/A Classic Education - NightOwl" in caplog.text


def test_mir_st500(tmp_path, caplog):
    labels = {str(number): [[0.1, 0.5, 69.0], [0.5, 0.8, 57.0]] for number in (1, 2, 20, 401)}
    write_text(tmp_path / "MIR-ST500_corrected.json", json.dumps(labels | {"20": [[1, 0, 60]]}))
    for home in ("train/1", "train/20", "test/401"):
        for file in ("Mixture.mp3", "Vocal.wav"):
            write_audio(tmp_path / home / file, tone(220, 1))
    splits = read("mir_st500", tmp_path)
    assert names(splits) == [["1"], ["20"], ["401"]]
    assert "1 of 4 songs have no audio" in caplog.text
    loaded = load_track(splits.train[0], 16000)
    assert loaded.target is None
    assert loaded.pitch.at(np.array([0.05, 0.49, 0.5, 0.9])) == pytest.approx([0, 440, 220, 0])
    with pytest.raises(MajlError, match=r"corrected\.json, song 20: expected"):
        splits.valid[0].pitch()

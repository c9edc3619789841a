import numpy as np
import pytest
from helpers import add_medleydb_song, pitch_rows, tone, write_audio, write_text

from majl_plugins import MajlError, load_track
from majl_plugins.cli.main import main
from majl_plugins.core.targets import parse_targets
from majl_plugins.data.datasets import open_dataset

DRUMS = np.random.default_rng(0).normal(0, 0.05, 16000)
EXPORTS = {
    "01 Kick": DRUMS,
    "02 BASS DI": tone(55, 1),
    "03 Bass Amp": 0.5 * tone(55, 1, gains=(0.2, 1, 1)),
    "04_LeadVox": tone(330, 1),
}


def read(dataset, folder, targets, **arguments):
    splits = open_dataset(dataset, str(folder), arguments, targets=parse_targets(targets))
    return {track.name: track for track in (*splits.train, *splits.valid, *splits.test)}


def names(sources):
    return [source.path.stem for source in sources]


def export(home, **more):
    for name, audio in (EXPORTS | more).items():
        write_audio(home / f"{name}.wav", audio / 4, subtype="FLOAT")
    return home


@pytest.mark.parametrize(
    ("target", "yes", "no"),
    [
        ("bass", ["Bass", "03_BassDI", "electric bass"], ["bassoon", "Bass Drum", "bass clarinet"]),
        ("vocals", ["lead_vocals", "BV 2", "female singer", "LeadVox"], ["vocoder", "guitar"]),
        (
            "vocals",
            [
                "Vocals no reverb",
                "Oh No - vocals",
                "Piano Vocal",
                "No Woman No Cry vox",
                "acapella",
            ],
            ["no_vocals", "NoVocals", "novox", "Mix without vox", "wo-vocals", "off vocal"],
        ),
        ("vocals", [], ["minus lead vocals", "vocals removed", "Instrumental with backing vocals"]),
        ("bass", ["bass no drums"], ["no_bass", "no drums or bass", "bassless", "Bass-free"]),
        ("erhu", [], ["without erhu"]),
        ({"voice": "*vox*"}, ["Vox no fx"], ["without vox", "NoVox"]),
        ({"band": "no_*"}, ["no_vocals"], ["vocals"]),
        ("lead_vocals", ["Lead Vocals 2"], ["backing_vocals"]),
        ("drums", ["kick", "drum set", "Bass Drum"], ["bass"]),
        ("erhu", ["ERHU take 2"], ["erhus"]),
        ({"low": "*BASS*"}, ["my bassoon", "low"], ["cello"]),
        ({"low": ["a*.wav", "[b]"]}, ["a1", "[b]"], ["c"]),
    ],
)
def test_a_name_or_a_pattern_chooses_stems_whatever_their_case(target, yes, no):
    (chosen,) = parse_targets(target)
    assert [name for name in yes + no if chosen.matches(name, f"{name}.wav")] == yes


@pytest.mark.parametrize("key", ["../x", ["a", "A"], "accompaniment", "a/b"])
def test_a_target_must_be_able_to_name_its_own_file(key):
    with pytest.raises(MajlError):
        parse_targets(key)


@pytest.mark.parametrize("gain", [1, 0.6])
def test_a_folder_of_exports_is_read_with_its_bounce_as_the_mixture(tmp_path, gain, capsys):
    whole = sum(EXPORTS.values())
    export(tmp_path / "song", **{"Final bounce": np.tanh(gain * whole / 2) * 2})
    write_text(tmp_path / "song/bass.f0.csv", "time,hz\n" + pitch_rows(55, 1))
    tracks = read("custom", tmp_path, {"bass": "*bass*", "vocals": "*vox*"})
    bass, voice = tracks["song (bass)"], tracks["song (vocals)"]
    assert names(bass.target) == ["02 BASS DI", "03 Bass Amp"]
    assert bass.pitch().frequencies[5] == 55 and voice.pitch is None
    assert np.allclose(load_track(voice, 16000).mixture, whole / 4, atol=1e-6)

    assert main(["check", str(tmp_path), "--targets", "{bass: '*bass*'}"]) == 0
    shown = capsys.readouterr().out
    assert "bass: song/02 BASS DI.wav, song/03 Bass Amp.wav" in shown
    assert "accompaniment: song/01 Kick.wav, song/04_LeadVox.wav\n" in shown
    assert "because it is the sum of 02 BASS DI.wav" in shown and "pitch: song/bass.f0.csv" in shown


def test_one_songs_exports_need_no_subfolder(tmp_path):
    (track,) = read("custom", export(tmp_path), "vocals").values()
    assert names(track.target) == ["04_LeadVox"] and len(track.accompaniment) == 3


def test_a_voices_accompaniment_may_hold_a_bass_and_so_is_no_backing_for_one(tmp_path):
    export(tmp_path / "a")
    for name, audio in {"vocals": tone(330, 1), "accompaniment": DRUMS + tone(55, 1)}.items():
        write_audio(tmp_path / "b" / f"{name}.wav", audio / 4)
    track = read("custom", tmp_path, "bass")["b"]
    assert track.lacks_labels and not track.has_stems


def test_generated_songs_have_a_stem_for_each_part(tmp_path):
    tracks = read("generated", tmp_path, ["vocals", "bass", "drums"], songs=1, seconds=1)
    (whole,) = read("generated", tmp_path, None, songs=1, seconds=1).values()
    bass = load_track(tracks["song_000 (bass)"], 16000)
    assert bass.mixture == pytest.approx(load_track(whole, 16000).mixture, abs=2e-4)
    peak = np.abs(np.fft.rfft(bass.target[:8000], 16000)).argmax()
    assert peak == pytest.approx(bass.pitch.frequencies[0], abs=1)


def test_a_mixture_that_holds_more_than_the_targets_is_kept(tmp_path):
    for name, audio in {"mixture": DRUMS + tone(55, 1), "bass": tone(55, 1)}.items():
        write_audio(tmp_path / "song" / f"{name}.wav", audio / 4)
    track = read("custom", tmp_path, "bass")["song"]
    assert (names(track.mixture), names(track.target)) == (["mixture"], ["bass"])


def test_a_song_that_lacks_a_target_accompanies_it(tmp_path):
    export(tmp_path / "a")
    export(tmp_path / "b", flute=tone(880, 1))
    tracks = read("custom", tmp_path, "flute")
    assert tracks["a"].is_backing and tracks["b"].has_stems


def test_a_target_that_no_file_or_two_targets_fit_is_refused(tmp_path, mir1k):
    export(tmp_path / "own/song")
    with pytest.raises(MajlError, match=r"no stem for the target 'tuba'.*01 Kick"):
        read("custom", tmp_path / "own", "tuba")
    with pytest.raises(MajlError, match=r"03 Bass Amp\.wav: fits both"):
        read("custom", tmp_path / "own", {"bass": "*bass*", "amp": "*amp"})
    with pytest.raises(MajlError, match="no stem for the target 'bass'"):
        read("mir1k", mir1k, "bass")


def test_a_manifest_has_a_column_for_each_target_and_its_pitch(tmp_path):
    export(tmp_path)
    write_text(tmp_path / "v.csv", pitch_rows(330, 1))
    row = "\n02 BASS DI.wav,04_LeadVox.wav,01 Kick.wav,v.csv\n"
    write_text(tmp_path / "manifest.csv", f"bass,vocals,drums,vocals_pitch{row}")
    bass, voice = read("custom", tmp_path, ["bass", "vocals"]).values()
    assert names(bass.accompaniment) == ["04_LeadVox", "01 Kick"]
    assert (bass.has_pitch, voice.has_pitch) == (False, True)
    write_text(tmp_path / "manifest.csv", f"bass,vocals,drums,pitch{row}")
    with pytest.raises(MajlError, match="whose pitch"):
        read("custom", tmp_path, ["bass", "vocals"])


def test_medleydb_gives_an_instrument_of_songs_without_a_voice(tmp_path):
    add_medleydb_song(tmp_path, "A_B", ["electric bass", "drum set"], labelled=[1])
    (track,) = read("medleydb", tmp_path, "bass").values()
    assert names(track.target) == ["A_B_STEM_01"] and track.fully_labelled


def test_the_published_datasets_name_their_stems(real_data):
    tracks = read("bach10", real_data / "Bach10", ["violin", "bassoon"])
    # The first chorale opens on B4 over G3.
    for name, hz in (("violin", 494), ("bassoon", 196)):
        track = tracks[f"01-AchGottundHerr ({name})"]
        assert track.pitch().at(np.array([1.03])) == pytest.approx(hz, rel=0.02)
        assert names(track.target) == [f"01-AchGottundHerr-{name}"]
    tracks = read("multitracks", real_data / "Multitracks", ["bass", "drums"]).values()
    assert sum(t.has_stems and t.target_name == "bass" for t in tracks) == 21 + 6
    assert all(t.fully_labelled for t in tracks if t.has_stems and t.target_name == "drums")
    track, *_ = read("musdb18", real_data / "formats/musdb18/MUSDB18-7-SAMPLE", "bass").values()
    assert [source.stream for source in track.target] == [2]
    track, *_ = read("slakh", real_data / "formats/slakh/slakh2100_flac_redux", "bass").values()
    assert track.fully_labelled and 27 < track.pitch().frequencies.max() < 250

import base64
import json
import re

import numpy as np
import pytest
import soundfile
from helpers import tone

from majl_plugins import (
    MajlError,
    Note,
    Options,
    PitchCurve,
    TempoMap,
    Transcription,
    separate,
    separate_files,
)
from majl_plugins.audio.tags import read_tags
from majl_plugins.audio.writer import audio_writer
from majl_plugins.cli.main import main
from majl_plugins.core.key import Key
from majl_plugins.inference import transposing
from majl_plugins.labels.midi import read_midi_notes
from majl_plugins.labels.pitch_table import read_pitch_table

pytest.importorskip("python_stretch")
RATE = 16000


def loudest_hz(samples, rate=RATE):
    middle = samples[len(samples) // 4 : -len(samples) // 4]
    return (
        np.abs(np.fft.rfft(middle * np.hanning(len(middle)), 1 << 19)).argmax() * rate / (1 << 19)
    )


def changed(stems, **options):
    """The new mixture and the new stems, from stems (samples,) that come in three pieces."""
    parts = [np.array_split(stem.astype(np.float32)[:, None], 3) for stem in stems]
    pieces = ((sum(piece), list(piece[:-1])) for piece in zip(*parts, strict=True))
    given = [
        [m, *s, m - sum(s)]
        for m, s in transposing.transposed_stems(pieces, 1, RATE, Options(**options))
    ]
    return np.array([np.concatenate(own)[:, 0] for own in zip(*given, strict=True)])


@pytest.mark.parametrize(("semitones", "speed"), [(3, 1), (-5, 0.75), (0, 2), (12, 2), (0.5, 0.6)])
def test_each_stem_has_the_new_pitch_to_its_end_and_a_beat_keeps_its_place(semitones, speed):
    times = np.arange(3 * RATE) / RATE
    drum = 0.2 * np.random.default_rng(0).normal(size=len(times)) * (abs(times - 2) < 0.03)
    stems = [tone(330, 3, gains=[1]), tone(55, 3, gains=[1]), drum]
    _, voice, bass, hit = changed(stems, transpose=semitones, speed=speed)
    assert len(voice) == round(3 * RATE / speed)
    for stem, hz in ((voice, 330), (bass, 55)):
        assert 12 * np.log2(loudest_hz(stem) / hz) == pytest.approx(semitones, abs=0.02)
    assert voice[-1600:].std() == pytest.approx(stems[0].std(), rel=0.15)
    assert np.average(np.arange(len(hit)), weights=hit**2) / RATE == pytest.approx(
        2 / speed, abs=0.01
    )


def test_a_sound_that_two_stems_share_still_adds_up():
    """Stretched apart, the shares would drift in phase, and their sum would be hollow."""
    times = np.arange(3 * RATE) / RATE
    song, share = tone(np.geomspace(200, 400, len(times)), 3), np.sin(2 * times) ** 2
    mixture = changed([song * share, song * (1 - share)], transpose=2, speed=0.8)[0]
    levels = mixture[RATE // 4 : -RATE // 2].reshape(-1, RATE // 10).std(1)
    assert levels == pytest.approx(song.std(), rel=0.1)


def test_what_was_found_follows():
    times = np.arange(101) / 50
    curve = PitchCurve(times, np.where(times > 0.99, 220.0, 0), np.ones(101))
    found = Transcription(
        {"bass": [Note(1, 2, 57, 99)]},
        curve,
        np.outer(curve.frequencies, [1, 2]),
        tempo=TempoMap(times[::25], (0, 3)),
        seconds=2,
        key=Key.named("Am"),
        curves={"bass": curve},
    )
    new = transposing.transposed(found, Options(transpose=-2.25, speed=0.5))
    assert new.parts == {"bass": [Note(2, 4, 55, 99)]} and new.seconds == 4
    assert (str(new.key), new.tempo.bpm, str(new.tempo.metre)) == ("G minor", 60, "3/4")
    assert new.tuning == pytest.approx(433.69, abs=0.01)
    for own in (new.curve, new.curves["bass"]):
        assert own.times == pytest.approx(np.arange(201) / 50)
        assert own.at(np.array([1.9, 2.1])) == pytest.approx([0, 193.19], abs=0.01)
    assert new.pitches[-1] == pytest.approx([193.19, 386.37], abs=0.01)


@pytest.mark.parametrize("shape", [(1,), (801, 2), (800, 6)])
def test_any_shape_is_kept(shape):
    found = separate(np.full(shape, 0.1), RATE, options=Options(transpose=-12, speed=0.5))
    for stem in found.stems.values():
        assert stem.shape == (2 * shape[0], *shape[1:]) and np.isfinite(stem).all()


@pytest.fixture
def song(tmp_path):
    voice = tone(220 * 2 ** (0.02 * np.sin(35 * np.arange(2 * RATE) / RATE)), 2)
    with audio_writer(tmp_path / "a.flac", RATE, 1, tags={"title": "A", "bpm": 90}) as append:
        append(voice[:, None])
    return tmp_path / "a.flac"


def test_the_commands_files_are_in_the_new_key_and_speed(song, tmp_path):
    command = [
        "separate",
        str(song),
        "-o",
        str(tmp_path),
        "-q",
        "--speed",
        "0.8",
        "--f0-hop",
        "160",
    ]
    assert main([*command, "--transpose", "-3", "--plot"]) == 0
    folder = tmp_path / "a"
    mixture = sum(soundfile.read(folder / f"{name}.wav")[0] for name in ("vocals", "accompaniment"))
    assert len(mixture) == 2.5 * RATE and loudest_hz(mixture) == pytest.approx(185, abs=1)
    assert read_pitch_table(folder / "f0.csv").at(np.array([2.2])) == pytest.approx(185, abs=4)
    assert np.load(folder / "f0.npy").shape == (251,)
    notes = read_midi_notes(folder / "notes.mid")
    assert {note.pitch for note in notes} == {54} and notes[-1].offset > 2.3
    assert read_tags(folder / "vocals.wav", "") == {"title": "A"}
    (outcome,) = separate_files(song, tmp_path, options=Options(speed=0.8, transpose=-2))
    assert outcome.error and not outcome.kept


def test_a_report_without_stems_plays_the_changed_song(song, tmp_path):
    options = Options(notes_only=True, report=True, transpose=12, speed=0.5)
    page = (separate_files(song, tmp_path, options=options)[0].folder / "report.html").read_text(
        "utf-8"
    )
    data = json.loads(re.search('application/json">(.*?)<', page)[1])
    (tmp_path / "a.mp3").write_bytes(base64.b64decode(re.search('mpeg">(.*?)<', page)[1]))
    heard, rate = soundfile.read(tmp_path / "a.mp3")
    assert data["seconds"] == 4 < len(heard) / rate and data["parts"][0]["notes"][0][2] == 69
    assert loudest_hz(heard, rate) == pytest.approx(440, abs=6)


@pytest.mark.parametrize(("semitones", "speed"), [(-2, 1), (7, 1), (5, 0.7), (-12, 2), (12, 2)])
def test_segments_join_without_a_dip_or_a_shift(monkeypatch, semitones, speed):
    monkeypatch.setattr(transposing, "_SEGMENT_SECONDS", 4)
    times, noise = np.arange(12 * RATE) / RATE, np.random.default_rng(0).normal(size=12 * RATE)
    tones = [tone(hz, 12, gains=[1]) for hz in (110, 263, 1510)]
    _, *stretched = changed(tones, transpose=semitones, speed=speed)
    for stem in stretched:
        levels = stem[RATE // 2 : RATE // 2 + 5 * RATE].reshape(-1, RATE // 10).std(1)
        assert levels == pytest.approx(tones[0].std(), rel=0.06)
    hit = changed([noise * (abs(times - 11) < 0.03), 0 * noise], transpose=semitones, speed=speed)[
        0
    ]
    middle = np.average(np.arange(len(hit)), weights=hit**2) / RATE
    assert len(hit) == round(12 * RATE / speed) and middle == pytest.approx(11 / speed, abs=0.015)


def test_a_long_song_is_stretched_as_it_arrives():
    seconds = iter([np.zeros((4000, 1), np.float32)] * 3600)
    next(transposing.transposed_audio(seconds, 4000, 2, 1))
    assert len(list(seconds)) > 3570


@pytest.mark.parametrize("given", [{"speed": 0}, {"speed": np.nan}, {"transpose": 13}])
def test_a_wild_setting_is_refused(given):
    with pytest.raises(MajlError, match=f"--{next(iter(given))} must be from"):
        Options(**given)

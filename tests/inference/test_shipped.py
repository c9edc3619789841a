"""The weights inside the package, on audio whose melody is known."""

import numpy as np
import pytest
import soundfile
from helpers import tone, write_audio

from majl_plugins import evaluate, load_exported, load_model, separate, separate_files
from majl_plugins.data.synthesis.tones import accompany
from majl_plugins.labels.pitch_table import read_pitch_table
from majl_plugins.plugins.weights import SHIPPED_MODEL


@pytest.fixture(scope="module", params=[load_model, load_exported])
def shipped(request):
    return request.param()


def melody(rate):
    rest = np.zeros(rate // 5, np.float32)
    return np.concatenate(
        [rest, tone(220, 0.6, rate, vibrato=0.3), rest, tone(330, 0.6, rate, vibrato=0.3), rest]
    )


def keys(notes):
    return [round(note.pitch) for note in notes]


def test_the_weights_fit_in_ten_megabytes():
    assert SHIPPED_MODEL.stat().st_size < 10e6


@pytest.mark.parametrize(
    ("rate", "channels", "subtype"),
    [(8000, 1, "PCM_U8"), (22050, 2, "PCM_16"), (48000, 6, "PCM_24"), (192000, 2, "FLOAT")],
)
def test_any_layout_gives_the_same_melody(shipped, tmp_path, rate, channels, subtype):
    song = write_audio(tmp_path / "song.wav", np.stack([melody(rate)] * channels, 1), rate, subtype)
    (outcome,) = separate_files(song, tmp_path, shipped)
    hz = read_pitch_table(outcome.folder / "f0.csv").at(np.array([0.1, 0.5, 0.9, 1.3]))
    assert hz == pytest.approx([0, 220, 0, 330], rel=0.03)
    stems = [soundfile.read(outcome.folder / name) for name in ("vocals.wav", "accompaniment.wav")]
    assert stems[0][1] == stems[1][1] == rate
    assert np.abs(stems[0][0] + stems[1][0] - soundfile.read(song)[0]).max() < 2e-7


@pytest.mark.parametrize("peak", [1e-5, 1.0])
def test_any_level_gives_the_same_melody(shipped, peak):
    audio = melody(16000)
    assert keys(separate(audio * peak / np.abs(audio).max(), 16000, shipped).notes) == [57, 64]


def test_silence_has_no_pitch_and_no_notes(shipped):
    result = separate(np.zeros((44100, 2)), 44100, shipped)
    assert not (result.vocals.any() or result.pitch.frequencies.any() or result.notes)


def test_a_glide_with_a_weak_fundamental_has_no_octave_jump(shipped):
    truth = np.geomspace(80, 1400, 6 * 16000)
    hz = separate(
        tone(truth, 6, gains=(0.1, 1, 0.8, 0.6, 0.4, 0.3)), 16000, shipped
    ).pitch.frequencies[:-1]
    assert (hz > 0).mean() > 0.9
    assert np.abs(1200 * np.log2(hz[hz > 0] / truth[::320][hz > 0])).max() < 100


def test_beeps_start_within_a_frame(shipped):
    audio = np.zeros(30 * 22050, np.float32)
    for start in (1, 25):
        audio[start * 22050 :][:11025] = tone(440, 0.5, 22050)
    pitch = separate(audio, 22050, shipped).pitch
    onsets = pitch.times[1:][np.diff((pitch.frequencies > 0).astype(int)) > 0]
    assert onsets == pytest.approx([1, 25], abs=0.0201)


@pytest.mark.parametrize("gains", [(1, 0), (1, -1)], ids=["one side", "opposed"])
def test_a_voice_off_the_centre_is_heard_and_stays_there(shipped, gains):
    audio = melody(44100)[:, None] * np.float32(gains)
    result = separate(audio, 44100, shipped)
    assert keys(result.notes) == [57, 64]
    assert np.square(result.vocals - audio).sum() < 0.25 * np.square(audio).sum()


def test_a_voice_that_cancels_is_heard_over_a_real_band_that_does_not(shipped, real_data):
    voice = melody(16000)
    for clip in sorted(real_data.glob("MIR-1K/Wavfile/*"))[::200]:
        band = soundfile.read(clip, len(voice), 16000, dtype="float32")[0][:, :1]
        audio = voice[:, None] * np.float32([1, -1]) + 0.2 * band / band.std()
        assert keys(separate(audio, 16000, shipped).notes) == [57, 64]


def test_a_song_with_one_channel_upside_down_gives_the_same_melody_and_stems(shipped):
    band = np.stack([accompany(np.random.default_rng(seed), 3) for seed in (1, 2)], 1)
    song, turned = melody(16000)[:, None] + 0.05 * band[: len(melody(16000))], np.float32([1, -1])
    upright, opposed = (separate(audio, 16000, shipped) for audio in (song, song * turned))
    assert np.array_equal(upright.pitch.frequencies, opposed.pitch.frequencies)
    assert np.allclose(upright.vocals, opposed.vocals * turned, atol=1e-4)


def test_a_voice_that_cancels_is_heard_over_a_band_that_does_not(shipped):
    band = 0.2 * accompany(np.random.default_rng(0), 2)[: len(melody(16000)), None]
    audio = melody(16000)[:, None] * np.float32([1, -1]) + band
    assert keys(separate(audio, 16000, shipped).notes) == [57, 64]


def test_repeated_notes_stay_apart(shipped):
    syllable = np.pad(tone(262, 0.3, vibrato=0.2), (640, 0))
    notes = separate(np.pad(np.tile(syllable, 5), 3200), 16000, shipped).notes
    assert keys(notes) == [60] * 5
    assert [note.onset for note in notes] == pytest.approx(0.24 + 0.34 * np.arange(5), abs=0.04)


@pytest.mark.parametrize("harmony", [0, 0.3])
def test_vibrato_a_slide_and_a_harmony_make_no_extra_notes(shipped, harmony):
    hz = np.interp(np.arange(40000) / 16000, [1.2, 1.32], [220, 330])
    audio = tone(hz, 2.5, vibrato=0.7) + harmony * tone(hz * 2 ** (4 / 12), 2.5, vibrato=0.3)
    assert keys(separate(np.pad(audio, 3200), 16000, shipped).notes) == [57, 64]


def test_a_vowel_held_over_three_chunks_stays_in_the_vocals_over_most_bands(real_data):
    vowel = (0.5, 1, 0.5, 0.06, 0.04, 0.03, 0.05, 0.25, 0.15)
    vibrato = np.interp(np.arange(12 * 16000) / 16000, [1, 2], [0, 0.3])
    voice, model = np.pad(tone(392, 12, gains=vowel, vibrato=vibrato), 16000), load_exported()
    whole, heard = [], []
    for path in [
        *real_data.glob("MIR-1K/Wavfile/bug_*"),
        *real_data.glob("MIR-1K/Wavfile/tammy_*"),
    ]:
        band = np.resize(soundfile.read(path, dtype="float32")[0][:, 0], len(voice))
        result = separate(voice + band * voice.std() / band.std(), 16000, model)
        error, energy = (
            np.square(x).reshape(14, -1).sum(1) for x in (result.vocals - voice, voice)
        )
        kept = (error < 0.6 * energy)[1:13]
        span = [time for note in result.notes for time in note[:2]]
        whole.append(
            kept.all() and keys(result.notes) == [67] and span == pytest.approx([1, 13], abs=0.2)
        )
        heard.append(kept.mean())
    assert len(whole) == 46 and np.mean(whole) > 0.45 and np.mean(heard) > 0.95


def test_real_validation_singers(shipped, real_data):
    summary = evaluate("mir1k", real_data / "formats/mir1k", shipped, split="valid")["summary"]
    assert summary["sdr"] > 8 and summary["rpa"] > 85

"""Voices as records have them, against what each effect should do to a known tone."""

import numpy as np
import pytest
from helpers import tone, write_audio
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import MajlError, load_track
from majl_plugins.data import vocal_effects as effects
from majl_plugins.data.augmentation import Augmentation, random_eq
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.prepared import FrameLabels, write_prepared
from majl_plugins.data.sampling import Cutter, Pools, Sampling, check_sampling
from majl_plugins.tasks.melody.examples import Examples

RATE, HOP, FRAMES = 44100, 882, 25
EFFECTS = [
    f"{name}_share"
    for name in (
        *("transpose", "double", "backing_vocals", "compression", "saturation", "roughness"),
        *("vocal_eq", "stereo_reverb", "delay", "pan", "mastering"),
    )
]


def prepared(path, voice=None, backing=None, **options):
    mixture = sum(stem for stem in (voice, backing) if stem is not None)
    hz = np.full(len(mixture) // HOP + 1, 200.0 * (voice is not None))
    labels, solo = FrameLabels(hz, 0 * hz + 1, 0 * hz + 1), backing is None
    mixture, voice = (x if x is None else np.stack([x, x], 1) for x in (mixture, voice))
    return write_prepared(
        path, mixture, voice, labels, true_stems=True, solo=solo, dataset=path.name, **options
    )


@pytest.fixture(scope="module")
def tracks(tmp_path_factory):
    folder, noise = (
        tmp_path_factory.mktemp("scratch"),
        np.random.default_rng(0).normal(size=3 * RATE),
    )
    voice = tone(200, 3, RATE) * (1.5 + np.sin(np.arange(3 * RATE) / 2000)).astype(np.float32)
    return [
        prepared(folder / "voice", voice),
        prepared(folder / "noise", backing=noise.astype(np.float32)),
        prepared(folder / "lead", backing=tone(3000, 3, RATE, gains=(1,))),
    ]


def example(tracks, key=0, sampling=None, **shares):
    cutter = Cutter(Augmentation(**{"remix_share": 1} | shares), RATE, HOP, FRAMES)
    return Examples(tracks, cutter, sampling or Sampling(backings={"noise": 1}))[key,]


def period_hz(audio):
    lags = np.arange(RATE // 420, RATE // 130)
    return RATE / lags[np.argmax([audio[lag:] @ audio[:-lag] for lag in lags])]


def energy_near(audio, hz, reach=30):
    energy = np.abs(np.fft.rfft(audio * np.hanning(len(audio)))) ** 2
    return energy[np.abs(np.fft.rfftfreq(len(audio), 1 / RATE) - hz) < reach].sum() / energy.sum()


@pytest.mark.parametrize("effect", EFFECTS)
def test_each_effect_changes_the_target_and_the_label_follows_the_lead(tracks, effect):
    dry, wet = example(tracks, mono_share=1e-9), example(tracks, **{effect: 1})
    assert wet.target.shape == (2, FRAMES * HOP) and wet.target.dtype == np.float32
    assert np.std(wet.target - dry.target) > 0.02 * np.std(dry.target)
    assert (wet.hz == 200).all() == (effect != "transpose_share")
    assert period_hz(wet.target[np.argmax(wet.target.std(1))]) == pytest.approx(wet.hz[9], rel=0.02)


@given(key=st.integers(0, 10**6))
def test_all_effects_belong_to_the_target_and_repeat_with_the_key(tracks, key):
    shares = dict.fromkeys([*EFFECTS, "mono_share"], 0.6) | {"solo_share": 1, "shift_semitones": 3}
    first, again = example(tracks, key, **shares), example(tracks, key, **shares)
    assert np.array_equal(first.mixture, first.target) and np.array_equal(first[0], again[0])
    assert 0.2 < first.target.std() < 4


def test_reverberation_differs_between_channels_unless_the_mix_is_mono(tracks):
    wide, mono = (example(tracks, stereo_reverb_share=1, mono_share=share) for share in (0, 1))
    assert np.std(wide.target[0] - wide.target[1]) > 0.02
    assert np.array_equal(*mono.mixture)


def test_a_lead_instrument_is_accompaniment(tracks):
    sampling = Sampling(backings={"noise": 1}, leads={"lead": 1})
    sung, silent = (example(tracks, 0, sampling, lead_share=1, voiceless_share=x) for x in (0, 1))
    assert energy_near(sung.mixture[0], 3000) > 0.03 > 1e-6 > energy_near(sung.target[0], 3000)
    assert energy_near(silent.mixture[0], 3000) > 0.1
    assert not silent.target.any() and not silent.hz.any()


def test_a_track_that_is_not_remixed_is_rebalanced_under_a_records_effects_too(tmp_path):
    voice, band = tone(200, 1, RATE), tone(3000, 1, RATE, gains=(0.5,))
    shares = {"remix_share": 0, "rebalance_share": 1, "balance_db": (-6, -6), "mono_share": 1}
    own = example([prepared(tmp_path / "song", voice, band)], **shares)
    assert own.target.std() / (own.mixture - own.target).std() == pytest.approx(0.5, rel=0.03)


def test_a_solo_is_dry_and_alone(tracks):
    solo = example(tracks, 0, Sampling(solos={"voice": 1}), solo_share=1, stereo_reverb_share=1)
    assert np.array_equal(solo.mixture, solo.target) and np.array_equal(*solo.target)
    assert period_hz(solo.target[0]) == pytest.approx(200, rel=0.01)


def test_transposing_keeps_the_formant():
    gains = np.exp(-(((np.arange(1, 30) * 150 - 1500) / 300) ** 2))
    voice = tone(150, 1, RATE, gains)
    shifted = effects.transpose(voice, np.full(RATE, 150.0), 1.5, RATE)
    assert energy_near(shifted, 1500, 500) > 0.95
    assert sum(energy_near(shifted, 225 * k, 10) for k in range(4, 10)) > 0.95


def test_a_held_note_is_sung_and_labelled_where_the_take_had_a_rest(tmp_path, tracks):
    sung = np.arange(FRAMES * HOP) < 12 * HOP
    voice, hz = tone(200, 0.5, RATE) * sung, 200.0 * (np.arange(FRAMES + 1) < 12)
    labels, audio = FrameLabels(hz, 0 * hz + 1, 0 * hz + 1), np.stack([voice, voice], 1)
    take = write_prepared(tmp_path / "take", audio, audio, labels, true_stems=True, solo=True)
    held = example([take, *tracks[1:]], sustain_share=1)
    assert held.hz == pytest.approx(200, rel=0.03)
    assert period_hz(held.target[0, 15 * HOP :]) == pytest.approx(held.hz[15:].mean(), rel=0.01)


def test_pitch_correction_pulls_towards_the_key(tracks):
    corrected = example(tracks, pitch_correction_share=1)
    # 200 Hz lies above the G at 196 Hz, and the correction goes at least half way.
    assert 195.9 < corrected.hz.min() <= corrected.hz.max() < 198.1
    assert period_hz(corrected.target[0]) == pytest.approx(corrected.hz[9], rel=0.005)


def test_a_drawn_voice_sings_its_labels_and_is_silent_between_them(tracks):
    gaps = 0
    for key in range(8):
        sung = example(tracks, key, drawn_share=1)
        frames = np.pad(sung.target[0], HOP // 2).reshape(-1, HOP)
        for frame in range(2, FRAMES - 2):
            around = sung.hz[frame - 1 : frame + 2]
            if around.min() > 135 and np.ptp(around) < 0.01 * around[1]:
                assert energy_near(frames[frame - 1 : frame + 2].ravel(), around[1], 35) > 0.3
            elif not around.any():
                gaps += 1
                assert frames[frame].std() < 0.01 * sung.target.std()
    assert gaps


@pytest.mark.parametrize("seed", range(4))
def test_a_vocoder_puts_a_whispers_formant_on_the_harmonics_of_the_given_pitch(seed):
    rng, hz = np.random.default_rng(seed), np.fft.rfftfreq(RATE, 1 / RATE)
    whisper = np.fft.irfft(np.fft.rfft(rng.normal(size=RATE)) * (abs(hz - 1500) < 300)).astype("f")
    sung = effects.vocoded(rng, whisper, np.full(RATE, 250.0), RATE)
    assert sum(energy_near(sung, 250 * k, 40) for k in (5, 6, 7)) > 0.85
    assert sung.std() == pytest.approx(whisper.std(), rel=0.01)


def test_a_vocoder_evens_out_most_takes_and_leaves_the_others_their_swell():
    take, hz = np.r_[tone(250, 1, RATE), tone(250, 1, RATE) / 4], np.full(2 * RATE, 250.0)
    sung = [effects.vocoded(np.random.default_rng(seed), take, hz, RATE) for seed in range(20)]
    ratios = np.array([own[: RATE // 2].std() / own[-RATE // 2 :].std() for own in sung])
    even, swelling = np.isclose(ratios, 1, 0.05), np.isclose(ratios, 4, 0.05)
    assert (even | swelling).all() and even.sum() > swelling.sum() > 0


def test_an_equaliser_that_turns_the_phase_keeps_its_gains():
    plain, turned = (random_eq(np.random.default_rng(0), 4000, 6, radians) for radians in (0, 0.5))
    assert np.isrealobj(plain) and np.abs(turned) == pytest.approx(plain, rel=1e-5)
    assert 0.2 < np.ptp(np.unwrap(np.angle(turned))) < 4


def test_synthesisers_are_seeded_accompaniments_with_a_pitch_and_a_top_band(tmp_path):
    first, again = (open_dataset("synthesisers", str(tmp_path / n), {"songs": 2}) for n in "ab")
    for track, twin in zip(first.train, again.train, strict=True):
        audio = load_track(track, RATE).mixture
        assert track.is_backing and np.array_equal(audio, load_track(twin, RATE).mixture)
        loudest = max(audio.reshape(-1, 2205), key=np.std)
        assert (
            max(loudest[lag:] @ loudest[:-lag] for lag in range(25, 400)) > 0.7 * loudest @ loudest
        )
        assert energy_near(audio, 12000, 3000) > 1e-6


def test_compression_narrows_the_range_and_keeps_the_level():
    audio = np.concatenate([tone(200, 1, RATE), tone(200, 1, RATE) / 4])
    squeezed = audio * effects.compressor_gain(np.random.default_rng(0), audio, RATE, -14)
    assert 1 < squeezed[:RATE].std() / squeezed[RATE:].std() < 2.1
    assert squeezed.std() == pytest.approx(audio.std(), rel=0.02)


def test_a_narrow_recording_gets_a_top_band(tracks, tmp_path):
    voice = tone(200, 3, RATE, gains=[0.2] * 38)
    for band_hz, has_top in ((8000, True), (22050, False)):
        source = prepared(tmp_path / "voice", voice, band_hz=band_hz)
        target = example([source, *tracks[1:]], mono_share=1).target[0]
        assert (energy_near(target, 12000, 3000) > 0.01) == has_top


def test_datasets_are_drawn_by_weight_and_never_a_voice_as_backing(tracks):
    pools = Pools(tracks, Sampling(backings={"noise": 3, "lead": 1}))
    rng = np.random.default_rng(0)
    assert np.mean([pools.backings.draw(rng) is tracks[1] for _ in range(2000)]) == pytest.approx(
        0.75, abs=0.03
    )
    assert Pools(tracks, Sampling()).backings.tracks == tracks[1:]
    with pytest.raises(MajlError, match=r"sampling\.voices names 'typo'"):
        check_sampling(Sampling(voices={"typo": 1}), {"voices": {"voice"}})


def test_the_readers_of_songs_voices_and_music(tmp_path):
    music = "games/fretsonfire/data/songs/sectoid"
    names = [f"{music}/{song}/{part}.ogg" for song in "abc" for part in ("song", "guitar")]
    for name in ("Songs/train/x.wav", "Songs/valid/y.wav", "Voices/ann/vocals.wav", *names):
        write_audio(tmp_path / name, tone(200, 0.1))
    songs = open_dataset("songs", str(tmp_path / "Songs"), {})
    assert [[track.song for track in split] for split in (songs.train, songs.valid)] == [
        ["x"],
        ["y"],
    ]
    (voice,) = open_dataset("voices", str(tmp_path / "Voices"), {}).train
    assert voice.is_solo and voice.singer == "ann"
    games = open_dataset("debian_music", str(tmp_path), {"packages": ["fretsonfire-songs-sectoid"]})
    assert [len(track.accompaniment) for track in games.train] == [2, 2] and len(games.valid) == 1
    with pytest.raises(MajlError, match="apt-get install fretsonfire-songs-muldjord"):
        open_dataset("debian_music", str(tmp_path), {})


def test_a_choir_rivals_the_lead_so_its_pitch_is_not_trusted(tracks):
    dry = example(tracks, mono_share=1e-9)
    choirs = [example(tracks, key, choir_share=1) for key in range(6)]
    assert dry.pitch_confidence.all() and not any(c.pitch_confidence.any() for c in choirs)
    assert all(c.separation_confidence.all() and c.target.dtype == np.float32 for c in choirs)
    # In the mean, since a part an octave down shares the lead's partials.
    lead = np.mean([energy_near(choir.target[0], 200, 10) for choir in choirs])
    assert lead < 0.7 * energy_near(dry.target[0], 200, 10)


@pytest.mark.parametrize("key", range(4))
def test_speech_leaves_the_note_and_its_label_follows(tracks, key):
    spoken = example(tracks, key, speech_share=1)
    assert np.ptp(12 * np.log2(spoken.hz)) > 1
    lags, errors = np.arange(RATE // 330, RATE // 68), []
    for frame in range(3, FRAMES - 3):
        audio = spoken.target[0, (frame - 1) * HOP : (frame + 1) * HOP]
        found = RATE / lags[np.argmax([audio[lag:] @ audio[:-lag] for lag in lags])]
        errors.append(abs(12 * np.log2(found / spoken.hz[frame])))
    assert np.median(errors) < 0.5


def test_a_frozen_note_has_no_drift():
    phrase = effects.Phrase.as_sung(np.full(150, 200, np.float32))
    held = [effects.sustained(np.random.default_rng(2), phrase, 50, True, x) for x in (False, True)]
    assert np.ptp(held[0].frames) > 0 and np.ptp(held[0].hz) > 0
    assert np.ptp(held[1].frames) == 0 and held[1].hz == pytest.approx(200)


def test_a_long_tail_outlasts_any_usual_one():
    def late_level(seed, tails):
        tail = np.fft.irfft(effects.reverb(np.random.default_rng(seed), 3 * RATE, RATE, 2, tails))
        return tail[:, RATE : RATE + RATE // 10].std()

    usual, long = (
        [late_level(seed, tails) for seed in range(9)]
        for tails in (effects.USUAL_TAILS, effects.LONG_TAILS)
    )
    assert min(long) > 1e-5 and np.median(long) > 5 * np.median(usual)

import numpy as np
import pytest
from helpers import tone
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins.data.augmentation import Augmentation
from majl_plugins.data.prepared import FrameLabels, write_prepared
from majl_plugins.data.sampling import Cutter
from majl_plugins.tasks.melody.examples import Examples

HOP, FRAMES = 320, 50
SHIFTED = Augmentation(
    remix_share=1, balance_db=(-4, 4), gain_db=3, shift_semitones=5, high_voice_share=0.2
)
KEYS = st.tuples(st.integers(0, 2**31))


def examples_from(track, augmentation):
    return Examples([track], Cutter(augmentation, 16000, HOP, FRAMES))


def prepared(path, target, hz, confidence=1.0, true_stems=True):
    backing = np.random.default_rng(0).normal(0, 0.1, len(target)).astype(np.float32)
    labels = FrameLabels(hz, np.ones(len(hz)), np.ones(len(hz)) * confidence)
    return write_prepared(path, target + backing, target, labels, true_stems=true_stems)


@pytest.fixture(scope="module")
def glide(tmp_path_factory):
    """A sine that rises 8 cents a frame, so that a frame's slip shows in its label."""
    hz = 200 * 2 ** (np.arange(64000) / HOP * 8 / 1200)
    return prepared(
        tmp_path_factory.mktemp("data") / "glide", tone(hz, 4, gains=[1]), np.append(hz[::HOP], 0)
    )


@pytest.fixture(scope="module")
def bursts(tmp_path_factory):
    """Seven frames of sound, then seven of silence; the silent ones are not trusted."""
    on = (np.arange(64001) + HOP // 2) // (7 * HOP) % 2 == 0
    path = tmp_path_factory.mktemp("data") / "bursts"
    return prepared(path, tone(1000, 4, gains=[1]) * on[:-1], 1000.0 * on[::HOP], on[::HOP])


@given(key=KEYS, augmentation=st.sampled_from([Augmentation(), SHIFTED]))
def test_each_label_is_the_pitch_at_its_frame(glide, key, augmentation):
    example = examples_from(glide, augmentation)[key]
    audio = example.target.astype(float)
    rising = np.flatnonzero((audio[:-1] < 0) & (audio[1:] >= 0))
    crossings = rising + audio[rising] / (audio[rising] - audio[rising + 1])
    centres = np.arange(3, FRAMES - 3) * HOP
    cycles = np.interp([centres - HOP, centres + HOP], crossings, np.arange(len(crossings)))
    heard = (cycles[1] - cycles[0]) * 16000 / (2 * HOP)
    assert np.abs(1200 * np.log2(heard / example.hz[3:-4])).max() < 1.5


@given(key=KEYS, augmentation=st.sampled_from([Augmentation(), SHIFTED]))
def test_voicing_and_confidence_stay_on_their_frames(bursts, key, augmentation):
    example = examples_from(bursts, augmentation)[key]
    around = np.abs(example.target[np.arange(1, FRAMES)[:, None] * HOP + np.arange(-12, 12)])
    loud, voiced = example.target.max() / 2, example.hz[1:-1] > 0
    is_clear = (around[:, :12].max(1) > loud) == (around[:, 12:].max(1) > loud)
    assert ((around.max(1) > loud) == voiced)[is_clear].all()
    assert not example.pitch_confidence[example.hz == 0].any()


def test_a_key_always_gives_the_same_example(glide):
    examples = examples_from(glide, SHIFTED)
    assert np.array_equal(examples[1, 2].mixture, examples[1, 2].mixture)
    assert not np.array_equal(examples[1, 2].mixture, examples[1, 3].mixture)


def test_remixing_sets_the_balance(glide):
    example = examples_from(glide, Augmentation(remix_share=1, balance_db=(6, 6)))[0,]
    assert example.target.std() / (example.mixture - example.target).std() == pytest.approx(
        2, rel=0.03
    )
    assert example.mixture.std() == pytest.approx(1, rel=0.03)


def test_solo_and_voiceless_passages(glide):
    effects = {"remix_share": 1, "eq_share": 1, "reverb_share": 1}
    solo = examples_from(glide, Augmentation(solo_share=1, **effects))[0,]
    voiceless = examples_from(glide, Augmentation(voiceless_share=1, **effects))[0,]
    assert np.array_equal(solo.mixture, solo.target) and solo.hz.all()
    assert voiceless.mixture.any() and not voiceless.target.any() and not voiceless.hz.any()


def test_a_track_shorter_than_a_segment_is_padded_with_unvoiced_silence(tmp_path):
    short = prepared(tmp_path / "short", tone(200, 0.2), np.full(11, 200.0), true_stems=False)
    example = examples_from(short, Augmentation(remix_share=1))[0,]
    assert example.hz.tolist() == [200] * 11 + [0] * 40
    assert len(example.mixture) == 16000 and not example.mixture[3200:].any()

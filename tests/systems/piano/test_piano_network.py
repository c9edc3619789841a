"""The piano network and its loss."""

from math import log

import pytest
import torch
from helpers import tone

from majl_plugins.systems.piano.network import PianoNetwork, SemitoneSpectra
from majl_plugins.systems.piano.objective import PianoLoss
from majl_plugins.tasks.notes.examples import NoteExample

MEDIUM, NEW, UNEXPLAINED = 4, 7, 10


def test_a_tone_lies_on_its_key_and_is_unexplained_only_where_it_starts_again():
    audio = 5 * tone(440, 2, gains=(1,))
    audio[512 * 40 :] *= -1
    spectra = SemitoneSpectra(16000, 512)(torch.from_numpy(audio)[None])[0]
    assert spectra[20, :, [1, MEDIUM, 12]].argmax(0).tolist() == [69 - 21] * 3
    on_key = spectra[:, 69 - 21]
    assert on_key[20, MEDIUM] > 2.5 and on_key[20, [NEW, UNEXPLAINED]].max() < 0
    assert on_key[39:41, UNEXPLAINED].max() > 2


@pytest.mark.parametrize("samples", [1, 511, 512, 800, 1024])
def test_there_is_a_frame_for_each_hop(samples):
    logits = PianoNetwork(4).eval().predict(torch.zeros(2, samples)).logits
    assert logits.shape == (2, samples // 512 + 1, 1, 3, 88) and logits.isfinite().all()


def test_the_loss_by_hand():
    model, rolls = PianoNetwork(4), torch.zeros(1, 2, 1, 3, 88)
    torch.nn.init.zeros_(model.output.weight)
    torch.nn.init.zeros_(model.output.bias)
    rolls[0, 0, 0, :, 5] = torch.tensor([1, 1, 0.9])
    total, _ = PianoLoss(model, 3, 0.5, 2)(NoteExample(torch.randn(1, 512), rolls, None), 0)
    # Every output is a half. One of the 176 cells is an onset, whose velocity is 0.4 off.
    assert total.item() == pytest.approx(((175 + 3) * log(2) + 0.5 * 176 * log(2) + 2 * 0.4) / 2)


def test_the_spectra_stay_finite_under_fp16():
    spectra, audio = SemitoneSpectra(16000, 512), torch.from_numpy(7 * tone(440, 0.3))[None]
    with torch.autocast("cpu", torch.float16):
        found = spectra(audio)
    assert torch.equal(found, spectra(audio))

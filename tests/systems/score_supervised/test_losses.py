"""Hung et al. 2021's equations."""

from math import log

import numpy as np
import pytest
import torch
from helpers import tone, write_audio
from torch import tensor

from majl_plugins import AudioSource, Note, Part, Track
from majl_plugins.systems.score_supervised import losses
from majl_plugins.systems.score_supervised.network import ScoreTcn
from majl_plugins.systems.score_supervised.objectives import ScoreSupervision, StemSupervision
from majl_plugins.tasks.notes.examples import NoteExample

SMALL = {"width": 8, "hidden": 8, "blocks": 2, "repeats": 1, "fft_size": 1024}
# One frame of two instruments and two keys; the first plays the first key.
ROLL, LOGITS = tensor([[[[1.0, 0], [0, 0]]]]), tensor([[[[0.8, 0.1], [0.3, 0.4]]]]).logit()


class Half:
    def activity(self):
        return np.full(2, 0.5)


def objective_and_batch(stage, critic="transcriptor", **weights):
    objective = ScoreSupervision(ScoreTcn(["a", "b"], critic, **SMALL), **weights)
    objective.begin(stage, Half())
    rolls = (torch.rand(2, 5, 2, 3, 88) < 0.02).float()
    return objective, NoteExample(torch.randn(2, 2000), rolls, None)


def gradients(network):
    return [p.grad for p in network.parameters()]


def test_eq1_to_3():
    assert losses.score_loss(LOGITS, ROLL).item() == pytest.approx(-log(0.8 * 0.9 * 0.7 * 0.6))
    assert losses.pitch_loss(LOGITS, ROLL).item() == pytest.approx(-log(0.8 * 0.6))
    assert losses.instrument_loss(LOGITS * 2, ROLL).item() == pytest.approx(-log(16 / 17 * 9 / 13))


def test_class_weights_undo_the_rates():
    weights = losses.class_weights(ROLL, tensor([0.41, 0.14]))
    assert weights.flatten().tolist() == pytest.approx([1 / 0.41, 1 / 0.86])
    assert losses.class_weights(ROLL, torch.ones(2)).max().item() == pytest.approx(10)


def test_eq6_and_7():
    mixture, sources = tensor([[[4.0, 2]]]), tensor([[[[3.0, 0.5], [0.25, 1]]]])
    by_clip, by_bin = tensor([[1.0], [0]]), tensor([[1.0, 0], [1, 0]])
    assert losses.mixture_loss(mixture, sources, by_clip).item() == 1 + 1.5 + 0.25 + 1
    assert losses.mixture_loss(mixture, sources, by_bin).item() == 0.75 + 2 + 1.5


def test_harmonics_of_a4_with_a_bin_to_either_side():
    bins = losses.harmonic_bins(1025, 16000, 3)[69 - 21]
    assert bins.nonzero().flatten().tolist() == [55, 56, 57, 112, 113, 114, 168, 169, 170]
    wide = losses.harmonic_bins(1025, 16000, None, 25)[69 - 21]
    assert wide[540:590].nonzero().flatten().tolist() == list(range(15, 32))


def test_eq9_takes_each_instrument_and_its_notes_from_another_example():
    sources = tensor([[1.0, 10], [2, 20], [3, 30]])[:, None, :, None]
    fake, roll = losses.remixed(sources, sources)
    assert fake.flatten().tolist() == [31, 12, 23] and torch.equal(roll.sum(-2), fake)


def test_eq9_still_teaches_the_frames_within_its_bound():
    # Two silent frames, with losses of ln 2 and about 20, so their mean is far past the bound of 2.
    logits = tensor([0.0, 20]).view(1, 2, 1, 1).requires_grad_()
    loss = losses.fake_mixture_loss(logits, torch.zeros(1, 2, 1, 1), tensor(1.0), tensor(2.0))
    loss.backward()
    assert loss.item() == pytest.approx(-(log(2) + 2) / 2)
    assert logits.grad.flatten().tolist() == [-0.25, 0]


def test_eq5_and_10_ask_for_opposite_instruments():
    objective, batch = objective_and_batch(3)
    model, roll = objective.model, batch.rolls[..., 0, :]
    mixture = model.magnitude(batch.mixture)
    expected = {"critic_loss": 0, "adversarial_transcription_loss": 0}
    for own in (0, 1):
        heard = model.critic(model.masks(mixture)[:, :, own] * mixture).sigmoid()
        for name, silenced in zip(expected, (1 - own, own), strict=True):
            target = roll.index_fill(2, tensor([silenced]), 0)
            # Class weights of 2, and the mean over ten frames.
            expected[name] += torch.nn.BCELoss(reduction="sum")(heard, target).item() * 2 / 10
    total, terms = objective(batch, 0)
    assert {name: terms[name].item() for name in expected} == pytest.approx(expected, rel=1e-4)
    eq4 = terms["score_loss"] + 0.03 * terms["instrument_loss"] + 0.1 * terms["pitch_loss"]
    eq8 = terms["critic_loss"] + terms["clip_loss"] + 0.1 * terms["harmonic_loss"]
    eq11 = 0.2 * terms["adversarial_mixture_loss"] + 0.05 * terms["adversarial_transcription_loss"]
    assert total.item() == pytest.approx((eq4 + eq8 + eq11).item())
    assert -2 * terms["score_loss"] <= terms["adversarial_mixture_loss"] < 0


@pytest.mark.parametrize("critic", ["transcriptor", "classifier"])
@pytest.mark.parametrize(
    ("stage", "trained"), [(1, [False, True]), (2, [True, False]), (3, [True] * 2)]
)
def test_each_step_trains_its_networks(critic, stage, trained):
    objective, batch = objective_and_batch(stage, critic)
    objective(batch, 0)[0].backward()
    assert [None not in gradients(part) for part in objective.parts()] == trained


def test_in_fine_tuning_neither_network_learns_from_the_others_losses():
    objective, batch = objective_and_batch(3)
    for name, term in objective(batch, 0)[1].items():
        objective.zero_grad()
        term.backward(retain_graph=True)
        is_separators = name in ("critic_loss", "clip_loss", "harmonic_loss")
        moved = [any(g is not None for g in gradients(part)) for part in objective.parts()]
        assert moved == [is_separators, not is_separators], name


@pytest.mark.parametrize("stage", [1, 2, 3])
def test_the_validation_loss_is_that_of_consecutive_clips_without_adversaries(tmp_path, stage):
    audio = np.concatenate([tone(220, 4), tone(440, 2)])
    parts = Part("a", lambda: [Note(0, 4, 57)]), Part("b", lambda: [Note(4, 6, 69)])
    source = AudioSource(write_audio(tmp_path / "a.wav", audio, subtype="FLOAT"))
    objective = objective_and_batch(stage)[0]
    loss = objective.validation_loss(Track("a", (source,), parts=parts))
    # Two clips of 128 hops. The first one's last frame is the second one's first.
    rolls = torch.zeros(2, 129, 2, 3, 88)
    rolls[0, :128, 0, 0, 57 - 21] = rolls[0, 128, 1, 0, 69 - 21] = rolls[1, :64, 1, 0, 69 - 21] = 1
    clips = tensor(np.pad(audio / audio.std(), (0, 32000))).view(2, -1)
    objective.weights |= {"adversarial_mixture_loss": 0, "adversarial_transcription_loss": 0}
    assert loss == pytest.approx(objective(NoteExample(clips, rolls, None), 0)[0].item(), rel=1e-4)


def test_the_supervised_baseline_is_l1_on_magnitudes():
    model, stem = ScoreTcn(["a", "b"], "none", **SMALL), torch.randn(1, 2000)
    model.masks = lambda magnitude: torch.full((1, 5, 2, 513), 0.5)
    loss, _ = StemSupervision(model)(
        NoteExample(4 * stem, None, torch.stack([3 * stem, stem], 1)), 0
    )
    assert loss.item() == pytest.approx(model.magnitude(stem).mean().item(), rel=1e-4)


def test_the_depthwise_convolution_is_pytorchs():
    block, x = ScoreTcn(["a", "b"], **SMALL).separator.blocks[1], torch.randn(2, 7, 8)
    wide = block.widen(x).transpose(1, 2)
    wide = torch.conv1d(wide, block.taps.T[:, None], padding=2, dilation=2, groups=8)
    assert torch.allclose(block(x), x + block.narrow(wide.transpose(1, 2)), atol=1e-5)

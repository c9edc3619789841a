"""Jansson et al. 2019's topologies."""

import pytest
import torch
from helpers import tone

from majl_plugins import MajlError, load_model, separate
from majl_plugins.outputs.curves import strongest_pitches
from majl_plugins.systems.stacked_unet.network import TOPOLOGIES, StackedUNet
from majl_plugins.systems.stacked_unet.objective import SalienceLoss
from majl_plugins.systems.stacked_unet.salience import Estimates
from majl_plugins.tasks.melody.examples import Example

SMALL = {"width": 4, "depth": 2, "dropout": 0, "sample_rate": 16000, "hop": 320}
SURE = torch.ones(1, 11)


def batch(hz=220.0, harmony=0.0):
    voice = torch.from_numpy(5 * tone(hz, 0.2))[None]
    return Example(voice + torch.randn(1, 3200), voice, hz * SURE, SURE, SURE, harmony * SURE)


def reached(model, output):
    """The networks' encoders and decoders that an output depends on."""
    model.zero_grad()
    output.sum().backward(retain_graph=True)
    names = [name.split(".") for name, p in model.named_parameters() if p.grad is not None]
    return " ".join(sorted({name[2][0].upper() + name[1] for name in names}))


@pytest.mark.parametrize(
    ("topology", "source", "pitch"),
    [
        ("source_only", "D0 E0", None),
        ("pitch_only", None, "D0 E0"),
        ("shared_encoder", "D0 E0", "D1 E0"),
        ("cross_stitch", "D0 E0 E1", "D1 E0 E1"),
        ("source_pitch", "D0 E0", "D0 D1 E0 E1"),
        ("pitch_source", "D0 D1 E0 E1", "D0 E0"),
        ("spsp", "D0 D1 D2 E0 E1 E2", "D0 D1 D2 D3 E0 E1 E2 E3"),
    ],
)
def test_each_output_depends_on_the_networks_of_figure_5(topology, source, pitch):
    model = StackedUNet(topology, **SMALL)
    outputs = model.estimates(model.energy(batch().mixture))
    assert [reached(model, stages[-1]) if stages else None for stages in outputs] == [source, pitch]
    assert (bool(model.stems), model.gives_pitch) == (bool(source), bool(pitch))


def test_paper_sizes():
    with torch.device("meta"):
        sizes = {
            name: sum(p.numel() for p in StackedUNet(name).parameters())
            for name in ("source_only", "source_pitch", "shared_encoder", "spsp")
        }
    assert sizes["source_only"] == pytest.approx(9.8e6, rel=0.01)
    assert sizes["spsp"] == pytest.approx(4 * 9.8e6, rel=0.01)
    # Section V-A: sharing the encoder saves about a quarter.
    assert sizes["shared_encoder"] / sizes["source_pitch"] == pytest.approx(0.75, abs=0.04)


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_every_topology_trains_all_its_weights(topology):
    objective = SalienceLoss(StackedUNet(topology, **SMALL))
    objective.stage = len(objective.stage_shares)
    objective(batch(), 0)[0].backward()
    assert all(p.grad is not None and p.grad.isfinite().all() for p in objective.parameters())


def test_the_losses_are_l1_on_magnitudes_and_l2_on_salience():
    model, example = StackedUNet("source_pitch", **SMALL), batch(32.7 * 2**3)
    model.estimates = lambda *_: Estimates(
        [torch.full((1, 11, 512), 0.25)], [torch.zeros(1, 11, 360)]
    )
    total, parts = SalienceLoss(model, pitch_weight=0.1, blur_cents=0)(example, 0)
    window = torch.hann_window(1024)
    mixture, voice = (
        torch.stft(x, 1024, 320, window=window, pad_mode="constant", return_complex=True)[
            :, :-1
        ].abs()
        for x in example[:2]
    )
    l1 = (0.25 * mixture - voice).abs().mean() / 384**0.5
    assert parts["separation_loss"].item() == pytest.approx(l1.item(), rel=1e-4)
    assert total.item() == pytest.approx(l1.item() + 0.1 * 360 * 0.25, rel=1e-4)


def test_the_oracles_are_given_the_truth():
    example, quiet = batch(), torch.zeros(1, 3200)
    vocals = SalienceLoss(StackedUNet("oracle_vocals", **SMALL))
    assert vocals(example, 0)[0] == vocals(example._replace(mixture=quiet), 0)[0]
    pitch = SalienceLoss(StackedUNet("oracle_pitch", **SMALL))
    assert pitch(example, 0)[0] != pitch(example._replace(hz=300 * SURE), 0)[0]
    with pytest.raises(MajlError, match="true pitch labels"):
        separate(tone(220, 0.1), 16000, pitch.model)


@pytest.mark.parametrize(("stage", "trained"), [(1, "0"), (2, "1")])
def test_separate_training_moves_one_network_at_a_time(stage, trained):
    objective = SalienceLoss(StackedUNet("separately_trained", **SMALL))
    objective.begin(stage, None)
    before = {name: value.clone() for name, value in objective.model.state_dict().items()}
    objective.train()(batch(), 0)[0].backward()
    torch.optim.SGD(objective.parameters(), 0.1).step()
    after = objective.model.state_dict()
    assert {n.split(".")[1] for n in before if not torch.equal(before[n], after[n])} == {trained}


def test_targets_hold_both_voices_or_the_teachers_pitch():
    model = StackedUNet(**SMALL)
    labels = SalienceLoss(model)._targets(batch(220, 330))[0]
    found = sorted(strongest_pitches(model.grid, labels[0].numpy())[5])
    assert found == pytest.approx([0, 0, 220, 330], rel=0.01)
    unlabelled = batch(262)._replace(hz=0 * SURE, pitch_confidence=0 * SURE)
    taught, known = SalienceLoss(model, load_model()).train()._targets(unlabelled)
    assert known.all() and model.grid.decode(taught)[0][0, 5] == pytest.approx(262, rel=0.01)


def test_salience_from_04_is_voiced():
    model = StackedUNet("pitch_only", **SMALL)
    model.estimates = lambda *_: Estimates([], [torch.tensor([[[0.39], [0.41]]]).logit()])
    assert (model.predict(torch.zeros(1, 320)).logits > 0).flatten().tolist() == [False, True]

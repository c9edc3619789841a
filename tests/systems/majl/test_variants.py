"""Our departures from the paper's weights."""

import pytest
import torch
from torch import tensor

from majl_plugins import MajlError, PitchGrid, TrainingStep
from majl_plugins.plugins.registry import installed
from majl_plugins.systems.majl.dwhs import DynamicWeights
from majl_plugins.systems.majl.dwhs_plus import DynamicWeightsPlus, relative_error
from majl_plugins.systems.majl.frame_losses import frame_means

GRID = PitchGrid(100, 100, 24)


def step(hz, heard_hz, progress=1.0, sureness=1.0):
    ones, heard = torch.ones_like(hz), sureness * GRID.targets(heard_hz)
    return TrainingStep(
        ones, ones, ones > 0, hz, GRID.targets(hz), heard, lambda: heard, progress, lambda: ones
    )


def test_error_weights_give_each_segments_rms_error_and_its_gradient():
    error = (torch.randn(3, 640) * tensor([[0.1], [0.5], [2]])).requires_grad_()
    rms = error.square().mean(-1).sqrt().mean()
    ours = relative_error(frame_means(error**2, 64), torch.ones(3, 11)).mean()
    assert ours.item() == pytest.approx(0.7 * rms.item())
    expected, found = (torch.autograd.grad(loss, error)[0] for loss in (rms, ours))
    assert torch.allclose(found, 1.4 * expected, atol=1e-7)


def test_a_run_of_wrong_labels_is_left_out_and_scattered_hard_frames_are_kept():
    heard = torch.full((2, 100), 200.0)
    hz = heard.clone()
    hz[0, 40:60], hz[1, ::10] = 100, 100
    method = DynamicWeightsPlus(GRID)
    total, logged = method(step(hz, heard))
    # Eight of the 25 frames around a frame have to be wrong.
    assert logged["doubted_share"].nonzero().tolist() == [[0, frame] for frame in range(35, 65)]
    assert total.item() == pytest.approx(0.7 + 170 / 200)
    assert logged["label_agreement"].item() == pytest.approx(170 / 200)


def doubted(method, wrong, peak=1.0, progress=1.0):
    """Of 100 labels at 200 Hz, the estimator hears the first `wrong` an octave low, at `peak`."""
    hz, sureness = torch.full((1, 100), 200.0), torch.full((1, 100, 1), 0.8)
    heard = hz.clone()
    heard[0, :wrong], sureness[0, :wrong] = 100, peak
    return int(method(step(hz, heard, progress, sureness))[1]["doubted_share"].sum())


@pytest.mark.parametrize("progress", [0.0, 0.99])
def test_doubt_goes_by_evidence_and_not_by_the_clock(progress):
    # A run of wrong labels takes the five frames after it along.
    assert doubted(DynamicWeightsPlus(GRID), 39, progress=progress) == 44
    assert doubted(DynamicWeightsPlus(GRID), 41, progress=progress) == 0
    # Where it agrees its peak is 0.8, so a contradiction needs 0.72.
    assert doubted(DynamicWeightsPlus(GRID), 20, 0.73, progress) == 25
    assert doubted(DynamicWeightsPlus(GRID), 20, 0.71, progress) == 0


def test_a_good_record_outlasts_a_bad_batch_and_a_checkpoint():
    first, second = DynamicWeightsPlus(GRID), DynamicWeightsPlus(GRID)
    assert [doubted(first, 0), doubted(first, 0)] == [0, 0]
    second.load_state_dict(first.state_dict())
    # It has agreed with 96 + 92.16 of 100 + 96 + 92.16 labels, and then with 180.6 of 376.6.
    assert [doubted(second, 100), doubted(second, 100)] == [100, 0]
    assert second.record.sums[:2].tolist() == pytest.approx([376.63, 180.63], abs=0.01)
    DynamicWeightsPlus(GRID).load_state_dict({})


def test_doubt_from_keeps_the_rule_of_the_clock():
    method = DynamicWeightsPlus(GRID, doubt_from=0.15)
    assert [doubted(method, 60, 0.1, progress) for progress in (0.1, 0.2)] == [0, 65]


def test_the_papers_weights_are_logged_without_doubts_zeros():
    heard = torch.full((1, 100), 200.0)
    hz = heard.clone()
    hz[0, :20] = 100
    method = DynamicWeightsPlus(GRID, case_weights=True)
    method.paper.module.forward = lambda *_: (tensor([1.25, 1.5]).expand(1, 100, 2), 0)
    logged = method(step(hz, heard))[1]
    assert logged["doubted_share"].sum() == 25
    assert logged["case4_pitch_weight"] == 1.5
    assert logged["case4_separation_weight"] == 1.25
    assert logged["case4_share"] == 0.2 and logged["case2_pitch_weight"].isnan()


def test_an_unsure_model_doubts_nothing():
    hz = torch.full((1, 50), 200.0)
    assert not DynamicWeightsPlus(GRID)(step(hz, hz, sureness=0.1))[1]["doubted_share"].any()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [0.5, 1.5, 2, 2]),
        ({"per_segment": True}, [1, 1, 2, 2]),
        ({"normalise": True}, [1 / 3, 1, 4 / 3, 4 / 3]),
    ],
)
def test_weights_by_segment_or_normalised(options, expected):
    method, hz = DynamicWeights(GRID, **options), torch.full((2, 2), 200.0)
    given = tensor([[0.5, 1.5], [2, 2]])[..., None].repeat(1, 1, 2)
    method.module.forward = lambda *_: (given, 0)
    weights = method.weigh(step(hz, hz), method.judge(step(hz, hz), GRID.targets(hz)))[:2]
    assert [w.flatten().tolist() for w in weights] == [pytest.approx(expected)] * 2


def test_the_papers_weights_can_go_on_top():
    hz = torch.full((1, 4), 200.0)
    method = DynamicWeightsPlus(GRID, case_weights=True)
    method.paper.module.forward = lambda *_: (tensor([1.5, 0.5]).expand(1, 4, 2), 0)
    # Case 1's own loss is the weights' distance from 1.
    assert method(step(hz, hz))[0].item() == pytest.approx(1.5 * 0.7 + 0.5 + 1)


@pytest.mark.parametrize("cap", [2, 10])
def test_fixed_weights_are_table_1s_limits(cap):
    hz = torch.full((1, 4), 100.0)
    separated, clean = tensor([[100.0, 100, 200, 200]]), tensor([[100.0, 200, 100, 200]])
    batch, heard = step(hz, separated), GRID.targets(clean)
    method = DynamicWeights(GRID, fixed=True, cap=cap)
    weights = method.weigh(batch, method.judge(batch, heard))
    assert [w.flatten().tolist() for w in weights[:2]] == [[1, 1, cap, 1], [1, 0, 1, cap]]


def test_the_cap_holds_for_the_weights_on_top():
    hz = torch.full((1, 4), 200.0)
    method = DynamicWeightsPlus(GRID, case_weights=True, cap=5)
    method.paper.module.output.bias.data.fill_(30)
    assert method(step(hz, hz))[1]["case1_pitch_weight"] == 5


@pytest.mark.parametrize("kind", [DynamicWeights, DynamicWeightsPlus])
@pytest.mark.parametrize(("correct", "wrong"), [("voicing", [1, 2, 3]), ("pitch", [3])])
def test_correct_by_pitch_alone_forgives_the_voicing(kind, correct, wrong):
    # Right; the right pitch but too faint; a voice where there is none; an octave off.
    hz, heard = tensor([[200.0, 200, 0, 200]]), tensor([[200.0, 200, 200, 100]])
    batch = step(hz, heard, sureness=tensor([[1], [0.2], [1], [1]]))
    cases = kind(GRID, correct=correct).judge(batch, batch.clean_activations()).cases
    assert (cases[0] == 4).nonzero().flatten().tolist() == wrong


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("dwhs", {"cap": 1}, "cap must be a finite number above 1"),
        ("dwhs", {"correct": "chroma"}, "correct must be voicing or pitch"),
        ("dwhs_plus", {"cap": 5}, "needs case_weights"),
    ],
)
def test_bad_arguments(method, arguments, message):
    with pytest.raises(MajlError, match=message):
        installed().create("weighting", method, arguments, GRID)

import pytest
import torch

from majl_plugins import LinearDecay, Muon, StepDecay
from majl_plugins.training import progress


def test_schedules_by_hand():
    linear = LinearDecay(warmup_steps=10, decay_share=0.5)
    assert [linear(*point) for point in [(4, 0, 0.0), (50, 0, 0.4), (90, 0, 0.9)]] == pytest.approx(
        [0.5, 1, 0.2]
    )
    assert [StepDecay()(0, epoch, 0) for epoch in (9, 10, 25)] == pytest.approx([1, 0.98, 0.9604])


def test_a_time_budget_counts_only_the_time_spent_running(monkeypatch):
    ticks = iter([0, 30, 1000, 1015, 1030])
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(ticks))
    first = progress.Progress(None, 60, 100)
    first.finish_step()
    resumed = progress.Progress(None, 60, 100)
    resumed.load_state_dict(first.state_dict())
    resumed.finish_step()
    monkeypatch.undo()
    assert resumed.share_done == 0.75


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="needs PyTorch 2.9")
def test_muon_steps_like_pytorchs_own_optimisers():
    """Tall, wide and convolutional weights share a stack, and one of them rests for a step."""
    shapes = (48, 24), (48, 24), (16, 20), (20, 8, 3, 3), (80, 4, 2, 2), (70, 90), (2, 4, 3, 3)
    ours = [torch.zeros(shape) for shape in shapes]
    ours = [x.to(memory_format=torch.channels_last) if x.ndim == 4 else x for x in ours]
    theirs = [torch.zeros(shape).flatten(1) for shape in shapes]
    optimizers = [
        Muon(ours, lr=0.01, matrix_lr=0.02),
        torch.optim.Muon(theirs[:-1], 0.02, weight_decay=0.01),
        torch.optim.AdamW(theirs[-1:], 0.01, betas=(0.9, 0.98)),
    ]
    for step in range(3):
        for mine, other in zip(ours, theirs, strict=True):
            mine.grad = torch.randn_like(mine)
            other.grad = mine.grad.flatten(1).clone()
        if step == 1:
            ours[2].grad = theirs[2].grad = None
        for optimizer in optimizers:
            optimizer.step()
    for mine, other in zip(ours, theirs, strict=True):
        assert (mine.flatten(1) - other).norm() < 0.03 * other.norm()

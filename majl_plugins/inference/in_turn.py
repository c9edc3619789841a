"""A cascade whose halves want different chunks: the estimator follows the separator's stream.

So neither half hears the other's overlaps, and each gives what it would give alone.
"""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
import soxr
import torch
from torch import Tensor
from torch.nn import functional

from majl_plugins.core.chunking import Chunking
from majl_plugins.core.joint import JointModel, fold_channels, level_of, run_separator
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.inference.passes import SILENT_SHARE, in_passes
from majl_plugins.inference.placement import device_of, explaining_lack_of_memory, in_eval_precision


def stream_in_turn(
    model: JointModel, blocks: Iterable[Floats], all_stems: bool = False, passes: int = 1
) -> Iterator[tuple[Floats, Floats]]:
    """As `stream_model`, but the activations may lag behind the samples until the last piece."""
    follower = PitchFollower(model)
    pieces = separate_stream(model, blocks, all_stems, passes)
    with explaining_lack_of_memory(model):
        piece = next(pieces, None)
        while piece is not None:
            (mixture, stems), piece = piece, next(pieces, None)
            activations = follower.add(mixture, stems[0], is_last=piece is None)
            if all_stems:
                target = stems.permute(2, 0, 1)
            else:
                target = stems[0].T if model.audio_format.channels else stems[0, 0]
            yield target.numpy(), activations.numpy()


@torch.no_grad()
def separate_stream(
    model: JointModel, blocks: Iterable[Floats], all_stems: bool = False, passes: int = 1
) -> Iterator[tuple[Tensor, Tensor]]:
    """Consecutive stretches of the mixture (channels, samples), and of the stems in it.

    Those are (stems, channels, samples): the target alone, or all but the last of `all_stems`.
    """
    separator, rate, device = model.separator, model.audio_format.rate, device_of(model)
    chunking = separator.own_chunking or Chunking()
    heard: deque[Tensor] = deque()

    def arriving() -> Iterator[Tensor]:
        for block in filter(len, blocks):
            heard.append(torch.tensor(block.reshape(len(block), -1).T, dtype=torch.float32))
            yield heard[-1]

    def once(audio: Floats) -> tuple[Floats, Floats]:
        with in_eval_precision(model, separator):
            mixture = torch.from_numpy(audio)[None].to(device)
            stems = run_separator(separator, mixture, rate, all_stems)
        return stems.reshape(-1, *audio.shape).cpu().numpy(), np.zeros(0)

    separate = in_passes(once, passes, model.listens_to_mid)

    def network(chunk: Tensor) -> Tensor:
        level = chunking.level or float(level_of(chunk[None]))
        return torch.from_numpy(separate((chunk / level).numpy())[0]) * level

    for stems in chunking.apply(network, arriving(), rate):
        yield _take(heard, stems.shape[-1]), stems


class PitchFollower:
    """Runs the estimator on a stream of the target. Of each overlap, either chunk gives half."""

    def __init__(self, model: JointModel) -> None:
        self._model, self._chunking = model, model.estimator.own_chunking or Chunking()
        self._length, self._stride = self._chunking.sizes(model.sample_rate / model.hop)
        self._rate = model.audio_format.rate
        self._resampler = None
        if self._rate != model.sample_rate:
            self._resampler = soxr.ResampleStream(self._rate, model.sample_rate, 2, dtype="float32")
        # Two rows on the model's clock: the target, and the mixture's envelope.
        self._held: list[Tensor] = []
        self._received = self._passed = 0

    @torch.no_grad()
    def add(self, mixture: Tensor, target: Tensor, is_last: bool) -> Tensor:
        """Take the next (channels, samples) of both; return the activations that are final."""
        model, hop = self._model, self._model.hop
        rows = torch.stack([fold_channels(target[None])[0], mixture.square().mean(0).sqrt()], 1)
        if self._resampler:
            rows = torch.from_numpy(self._resampler.resample_chunk(rows.numpy(), is_last))
        self._held.append(rows.T)
        self._received += mixture.shape[-1]
        margin, found = (self._length - self._stride) // 2, [torch.zeros(0, model.grid.bins)]
        while sum(rows.shape[1] for rows in self._held) > (self._length + 1) * hop:
            rows = torch.cat(self._held, 1)
            first = margin if self._passed else 0
            found.append(self._run(rows[:, : self._length * hop])[first : self._stride + margin])
            self._held = [rows[:, self._stride * hop :]]
            self._passed += self._stride * hop
        if is_last:
            rows = torch.cat(self._held, 1)
            samples = max(self._received * model.sample_rate // self._rate - self._passed, 1)
            rows = functional.pad(rows, (0, samples - rows.shape[1]))
            found.append(self._run(rows)[margin if self._passed else 0 :])
        return torch.cat(found)

    def _run(self, rows: Tensor) -> Tensor:
        model, hop, (target, envelope) = self._model, self._model.hop, rows.split(1)
        level, frames = float(level_of(envelope)), rows.shape[1] // hop + 1
        length = max(self._length * hop, rows.shape[1])
        audio = self._chunking.fill(target[:, :0], target, length, model.sample_rate)[0]
        with in_eval_precision(model, model.estimator):
            logits = model.estimate(audio.to(device_of(model)) / (self._chunking.level or level))
        peaks = functional.pad(envelope[0].abs(), (hop // 2, hop)).unfold(0, hop, hop).amax(1)
        return logits[0, :frames].sigmoid().cpu() * (peaks[:frames, None] > SILENT_SHARE * level)


def _take(blocks: deque[Tensor], count: int) -> Tensor:
    taken = []
    while count:
        block = blocks.popleft()
        taken.append(block[:, :count])
        if block.shape[1] > count:
            blocks.appendleft(block[:, count:])
        count -= taken[-1].shape[1]
    return torch.cat(taken, 1)

"""Audio of any length through a model, in overlapping chunks that are cross-faded."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar, cast

import numpy as np

from majl_plugins.core.model_info import ArrayNetwork, ModelInfo
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.inference.passes import SILENT_SHARE, in_passes, rms
from majl_plugins.inference.side_by_side import in_order, network_workers

if TYPE_CHECKING:
    from torch import Tensor

    from majl_plugins.core.joint import JointModel
    from majl_plugins.core.model import Model
    from majl_plugins.inference.torch_network import Predictor

# PyTorch caches kernels for each input length, so unrounded clips would make memory grow with them.
LENGTH_STEP_FRAMES = 50

_Values = TypeVar("_Values")


class Piece(NamedTuple, Generic[_Values]):
    """Consecutive samples of the target, and activations (frames, ...) for the same stretch.

    Several instruments' or channels' samples are (samples, instruments or channels).
    """

    target: _Values
    activations: _Values


def stream_model(
    model: ModelInfo,
    blocks: Iterable[Floats],
    predict: "Predictor | None" = None,
    all_stems: bool = False,
    passes: int = 1,
) -> Iterator[Piece[Floats]]:
    """Yield pieces that together hold `samples` samples and `samples // hop + 1` frames.

    Blocks are (samples,) or (samples, channels), in the model's `audio_format`. `predict` takes the
    place of the model's own. With `all_stems`, a model that has further ones gives
    (samples, stems, channels), without the last stem. The target is the mean of shifted `passes`.
    """
    if predict is None and model.runs_in_turn:
        from majl_plugins.inference.in_turn import stream_in_turn

        has_more = all_stems and model.all_stems != model.stems
        yield from map(
            Piece._make, stream_in_turn(cast("JointModel", model), blocks, has_more, passes)
        )
        return
    hop, per_second = model.audio_format.hop, model.sample_rate / model.hop
    seconds, shared = model.chunk_seconds
    overlap = max(round(shared * per_second), 1)
    stride = max(round((seconds - shared) * per_second), overlap)

    def run(numbered: tuple[int, tuple[Floats, bool]]) -> tuple[Piece[Floats], bool]:
        index, (chunk, is_last) = numbered
        return _run(model, predict, chunk, index * stride * hop, passes), is_last

    chunks, tail = enumerate(_chunks(blocks, stride * hop, overlap * hop)), None
    for (target, activations), is_last in in_order(run, chunks, network_workers(model)):
        if tail is not None:
            _fade_in(target, tail.target)
            _fade_in(activations, tail.activations)
        if is_last:
            yield Piece(target, activations)
        else:
            yield Piece(target[: stride * hop], activations[:stride])
            tail = Piece(target[stride * hop :], activations[stride:-1])


def run_model(
    model: ModelInfo, audio: Floats, predict: "Predictor | None" = None, passes: int = 1
) -> "Piece[Tensor]":
    """`stream_model` on one array, for scores and labels, which are computed on tensors."""
    import torch

    parts = zip(*stream_model(model, [audio], predict, passes=passes), strict=True)
    return Piece(*(torch.from_numpy(np.concatenate(part)) for part in parts))


def _chunks(blocks: Iterable[Floats], stride: int, overlap: int) -> Iterator[tuple[Floats, bool]]:
    held: list[Floats] = []
    for block in blocks:
        held.append(block)
        while sum(map(len, held)) > stride + overlap:
            pending = np.concatenate(held) if len(held) > 1 else held[0]
            yield pending[: stride + overlap], False
            held = [pending[stride:]]
    if any(map(len, held)):
        yield np.concatenate(held), True


def _run(
    model: ModelInfo, predict: "Predictor | None", chunk: Floats, start: int, passes: int
) -> Piece[Floats]:
    hop, count = model.audio_format.hop, len(chunk)
    mixture = np.array(chunk.reshape(count, -1).T, np.float32, order="C")
    # Mirrored, because music that stops dead makes its last moments sound like a voice.
    extra, level = -count % (LENGTH_STEP_FRAMES * hop), rms(mixture)
    audio = np.pad(mixture, ((0, 0), (0, extra)), "reflect") if extra else mixture
    network = model.graph or _torch_network(model, predict, level, start, count)
    if predict is None:
        network = in_passes(network, passes, model.listens_to_mid)
    target, logits = network(audio / level)
    logits = logits[: count // hop + 1]
    padded = np.pad(np.abs(mixture).max(0), (hop // 2, hop))
    peaks = padded[: len(logits) * hop].reshape(-1, hop).max(1)
    audible = (peaks > SILENT_SHARE * level).reshape(-1, *[1] * (logits.ndim - 1))
    activations = audible / (1 + np.exp(-logits.clip(-80, 80)))
    target = target[..., :count] * level
    return Piece(np.stack(list(target), 1) if target.ndim == 2 else target, activations)


def _torch_network(
    model: ModelInfo, predict: "Predictor | None", level: float, start: int, count: int
) -> ArrayNetwork:
    from majl_plugins.inference.torch_network import torch_network

    return torch_network(cast("Model", model), predict, level, range(start, start + count))


def _fade_in(new: Floats, old: Floats) -> None:
    rise = np.sin((np.arange(len(old), dtype=np.float32) + 0.5) * (np.pi / 2 / len(old))) ** 2
    new[: len(old)] = old + rise.reshape(-1, *[1] * (old.ndim - 1)) * (new[: len(old)] - old)

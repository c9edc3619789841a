"""A stage's TensorBoard events."""

import io
import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread

from majl_plugins.core.errors import MajlError
from majl_plugins.core.pitch_curve import PitchCurve, hz_to_midi
from majl_plugins.core.track import Track
from majl_plugins.data.loading import load_track
from majl_plugins.inference.stream import Separation, separate
from majl_plugins.nn.model import Model
from majl_plugins.outputs.plot import png_bytes

logger = logging.getLogger(__name__)

_CLIP_SECONDS = 8


class Board:
    """Events from `first_step` on replace those that a stopped run wrote after its checkpoint."""

    def __init__(self, folder: Path, first_step: int | None = None) -> None:
        from torch.utils.tensorboard import SummaryWriter

        try:
            self._writer = SummaryWriter(str(folder), purge_step=first_step, flush_secs=30)
        except OSError as error:
            raise MajlError(f"{folder}: cannot be written: {error.strerror}") from error
        self._clip: _Clip | None = None
        self._can_show = True

    def add_scalars(self, group: str, values: Mapping[str, float], step: int) -> None:
        """As `group/name`."""
        for name, value in values.items():
            self._writer.add_scalar(f"{group}/{name}", value, step)

    def show(self, model: Model, track: Track, step: int) -> None:
        """What a user would get for the middle of the track: its stems, and its pitch or notes."""
        if not self._can_show:
            return
        try:
            clip = self._clip or _Clip(track, model.audio_format.rate, model.audio_format.channels)
            result = separate(clip.mixture, clip.rate, model)
        except MajlError as error:
            logger.info("TensorBoard gets no audio or pitch: %s", error)
            self._can_show = False
            return
        if self._clip is None:
            self._clip = clip
            self._add_audio("mixture", clip.mixture, clip, step)
        for name, stem in result.stems.items():
            self._add_audio(name, stem, clip, step)
        if result.pitch is not None or result.parts:
            picture = imread(io.BytesIO(png_bytes(_draw(result, clip), 80)))
            self._writer.add_image("valid/pitch", picture, step, dataformats="HWC")

    def close(self) -> None:
        """Write what is pending."""
        self._writer.close()

    def _add_audio(self, name: str, audio: np.ndarray, clip: "_Clip", step: int) -> None:
        mono = audio.reshape(len(audio), -1).mean(1) * clip.gain
        self._writer.add_audio(f"valid/{name}", mono.clip(-1, 1), step, clip.rate)


class _Clip:
    def __init__(self, track: Track, rate: int, channels: int | None) -> None:
        loaded = load_track(track, rate, channels)
        first = max(len(loaded.mixture) - _CLIP_SECONDS * rate, 0) // 2
        self.mixture = loaded.mixture[first : first + _CLIP_SECONDS * rate].copy()
        self.name, self.rate, self.start = track.name, rate, first / rate
        self.labels: PitchCurve | None = loaded.pitch
        self.gain = 0.9 / max(float(np.abs(self.mixture).max()), 1e-6)


def _draw(result: Separation, clip: _Clip) -> Figure:
    figure = Figure(figsize=(9, 3.6))
    figure.subplots_adjust(0.08, 0.14, 0.98, 0.9)
    axes, seconds = figure.subplots(), len(clip.mixture) / clip.rate
    if clip.labels is not None:
        times = np.arange(0, seconds, 0.01)
        labels = _keys(clip.labels.at(times + clip.start))
        axes.plot(times, labels, color="0.75", linewidth=5, label="Labels")
    if result.pitch is not None:
        axes.plot(result.pitch.times, _keys(result.pitch.frequencies), label="Estimate")
    for number, (name, notes) in enumerate(result.parts.items(), 1):
        table = np.array([(note.pitch, note.onset, note.offset) for note in notes]).reshape(-1, 3)
        keys, onsets, offsets = table.T
        axes.hlines(
            keys,
            onsets,
            offsets,
            colors=f"C{number}",
            linewidth=3,
            alpha=0.5,
            label=name or "Notes",
        )
    axes.set(xlim=(0, seconds), xlabel=f"Seconds after {clip.start:.1f} s", ylabel="MIDI key")
    axes.set_title(clip.name.encode(errors="replace").decode(), parse_math=False)
    axes.legend(loc="upper right")
    return figure


def _keys(hz: np.ndarray) -> np.ndarray:
    return np.where(hz > 0, hz_to_midi(hz), np.nan)

"""Audio, models and datasets that tests make for themselves."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile
import torch

from majl_plugins import JointModel, PitchEstimator
from majl_plugins.core.joint import ModelSpec
from majl_plugins.models.identity import Identity

ROOT = Path(__file__).parents[1]
TINY = {
    "separator_args": {"widths": [16, 16], "bands": [[512, 16]], "lstm_size": 8},
    "estimator_args": {"width": 4},
}
TINY_SPEC = ModelSpec("compact", "compact", **TINY)
QUICK = {
    **TINY,
    "segment_seconds": 0.3,
    "batch_size": 2,
    "max_steps": 4,
    "steps_per_epoch": 2,
    "device": "cpu",
    "noprogressbar": True,
}


def tone(hz, seconds, rate=16000, gains=(1, 0.6, 0.4, 0.25, 0.15), vibrato=0.0):
    """A harmonic tone at a steady pitch, or at one pitch a sample; vibrato is in semitones."""
    times = np.arange(round(seconds * rate)) / rate
    hz = hz * 2 ** (vibrato / 12 * np.sin(2 * np.pi * 5.5 * times))
    phase = 2 * np.pi * np.cumsum(hz) / rate
    partials = (g * np.sin(k * phase) * (k * hz < 0.45 * rate) for k, g in enumerate(gains, 1))
    return (0.2 * sum(partials)).astype(np.float32)


def write_audio(path, samples, rate=16000, subtype=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate, subtype)
    return path


def write_text(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def pitch_rows(hz, seconds, step=0.01):
    return "".join(f"{time:.3f},{hz}\n" for time in np.arange(0, seconds, step))


def encode(path, codec, streams, rate):
    """Write arrays (samples, channels) as the streams of one file, with FFmpeg's encoders."""
    import av

    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as container:
        layouts = ["mono" if samples.shape[1] == 1 else "stereo" for samples in streams]
        outputs = [container.add_stream(codec, rate, layout=layout) for layout in layouts]
        for output, layout, samples in zip(outputs, layouts, streams, strict=True):
            planes = np.ascontiguousarray(samples.T, np.float32)
            frame = av.AudioFrame.from_ndarray(planes, "fltp", layout)
            frame.rate, frame.pts = rate, 0
            container.mux([*output.encode(frame), *output.encode(None)])
    return path


def make_mir1k(folder, singers=("amy", "Ani", "leon", "titon", "bug", "ariel"), clips=1):
    """One-second clips in the official layout: noise on the left, a tone on the right."""
    rng = np.random.default_rng(0)
    for number, singer in enumerate(singers):
        for clip in range(1, clips + 1):
            note, name = 55 + 2 * number + clip, f"{singer}_1_{clip:02d}"
            voice = tone(440 * 2 ** ((note - 69) / 12), 1)
            stereo = np.stack([rng.normal(0, 0.1, len(voice)), voice], 1)
            write_audio(folder / "Wavfile" / f"{name}.wav", stereo)
            write_text(folder / "PitchLabel" / f"{name}.pv", f"{note} \n" * 49)
    return folder


class LoudnessEstimator(PitchEstimator):
    """Reports bin 100 wherever the sample at a frame's centre is loud."""

    def forward(self, audio):
        centres = torch.nn.functional.pad(audio, (0, 1))[:, :: self.hop]
        logits = torch.full((*centres.shape, self.grid.bins), -20.0)
        logits[..., 100] = torch.where(centres.abs() > 0.5, 20.0, -20.0)
        return logits


def identity_model():
    return JointModel(Identity(), LoudnessEstimator())


def python(*words, **options):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def flags(settings):
    return [word for key, value in settings.items() for word in (f"--{key}", str(value))]

"""Audio, models and datasets that tests make for themselves."""

import subprocess
import sys
from pathlib import Path

import mido
import numpy as np
import soundfile
import torch
import yaml
from safetensors.torch import load_file

from majl_plugins import JointModel, PitchEstimator, Prediction, Transcriber
from majl_plugins.models.separators.identity import Identity
from majl_plugins.nn.model import ModelSpec

ROOT = Path(__file__).parents[1]
TINY = {
    "separator_args": {"widths": [16, 16], "bands": [[512, 16]], "lstm_size": 8},
    "estimator_args": {"width": 4},
}
FUSION = {
    **{"width": 4, "scale": 2, "stem_blocks": 1, "gru_size": 8, "heads": 2, "feedforward": 16},
    **{"bins_per_octave": 24, "hop": 320},
}
TINY_SPEC = ModelSpec("compact", "compact", **TINY)
BRIEF = {
    "segment_seconds": 0.3,
    "batch_size": 2,
    "max_steps": 2,
    "device": "cpu",
    "noprogressbar": True,
    "tensorboard": False,
}
UNET = {"network_args": {"width": 4, "depth": 2}}
TCN = {"width": 32, "hidden": 32, "blocks": 1, "fft_size": 1024}
QUICK = TINY | BRIEF | {"max_steps": 4, "steps_per_epoch": 2}
WITH_DROPOUT_AND_NORMS = {"separator": "unet", "separator_args": {"width": 2, "fft_size": 1024}}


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


def add_medleydb_song(folder, name, instruments, labelled=(), **metadata):
    """Stem n holds the constant n / 16, and its labels say 100 n Hz."""
    home, stems = folder / "Audio" / name, {}
    (folder / "Annotations").mkdir(parents=True, exist_ok=True)
    for number, instrument in enumerate(instruments, 1):
        file = f"{name}_STEM_{number:02d}"
        stems[f"S{number:02d}"] = {
            "filename": f"{file}.wav",
            "instrument": instrument,
            "component": "melody" if instrument == "female singer" else "",
        }
        write_audio(home / f"{name}_STEMS" / f"{file}.wav", np.full((16000, 2), number / 16))
        if number in labelled:
            write_text(
                folder / "Annotations" / "Pitch" / f"{file}.csv", pitch_rows(100 * number, 0.85)
            )
    write_text(home / f"{name}_METADATA.yaml", yaml.dump({"stems": stems, **metadata}))


def make_stem_synth(folder, instruments):
    """MDB-stem-synth with MedleyDB's metadata: every song has a stem of each instrument."""
    for song in ("Ann_One", "Bob_Two", "Cy_Three"):
        stems = {f"S{n:02d}": {"instrument": name} for n, name in enumerate(instruments, 1)}
        write_text(
            folder / "MedleyDB/Metadata" / f"{song}_METADATA.yaml", yaml.dump({"stems": stems})
        )
        for key in stems:
            name, home = f"{song}_STEM_{key[1:]}.RESYN", folder / "MDB-stem-synth"
            write_audio(home / "audio_stems" / f"{name}.wav", play([(0, 0.5, 57)], 1))
            rows = "".join(f"{n / 100},{220 * (n < 50)}\n" for n in range(100))
            write_text(home / "annotation_stems" / f"{name}.csv", rows)
    return folder / "MDB-stem-synth", folder / "MedleyDB/Metadata"


def write_midi(path, parts):
    """`parts` maps (track name, program) to notes (onset, offset, key); a tick is 1 ms."""
    file = mido.MidiFile(ticks_per_beat=500)
    for channel, ((name, program), notes) in enumerate(parts.items()):
        track = file.add_track(name)
        track.append(mido.Message("program_change", channel=channel, program=program))
        events = [(on, "note_on", key) for on, _, key in notes]
        events += [(off, "note_off", key) for _, off, key in notes]
        now = 0
        for seconds, kind, key in sorted(events):
            tick = round(1000 * seconds)
            track.append(mido.Message(kind, channel=channel, note=key, time=tick - now))
            now = tick
    path.parent.mkdir(parents=True, exist_ok=True)
    file.save(path)
    return path


def play(notes, seconds, gains=(1, 0.6, 0.4)):
    audio = np.zeros(round(16000 * seconds), np.float32)
    for onset, offset, key in notes:
        sound = tone(440 * 2 ** ((key - 69) / 12), offset - onset, gains=gains)
        audio[round(16000 * onset) :][: len(sound)] += sound
    return audio


def struck(notes, seconds, rate=16000):
    """Notes (onset, key) that die away like a piano's, and are damped after 0.6 s."""
    audio, times = np.zeros(round(rate * seconds), np.float32), np.arange(rate) / rate
    envelope = 0.5 * np.exp(-4 * times - 30 * (times - 0.6).clip(0))
    for onset, key in notes:
        rest = audio[round(rate * onset) :][:rate]
        rest += (envelope * tone(440 * 2 ** ((key - 69) / 12), 1, rate))[: len(rest)]
    return audio


def make_duos(folder):
    """Two-second pieces for violin and bassoon, with MIDI and stems, in split folders."""
    rng = np.random.default_rng(0)
    for name in ("train/a", "train/b", "train/c", "valid/d", "test/e"):
        high, low = (
            [(0.5 * step, 0.5 * step + 0.45, int(rng.choice(keys))) for step in range(4)]
            for keys in ((74, 76), (45, 48))
        )
        stems = {"violin": play(high, 2), "bassoon": play(low, 2)}
        write_audio(folder / f"{name}.wav", sum(stems.values()))
        write_midi(folder / f"{name}.mid", {("Violin I", 0): high, ("", 70): low})
        for instrument, stem in stems.items():
            write_audio(folder / name / f"{instrument}.wav", stem)
    return folder


def make_maps(folder):
    """Two notes with their velocities, on two of MAPS's synthesised pianos and on its real one."""
    for name in ("a_AkPnBcht", "b_AkPnBcht", "b_StbgTGd2", "c_ENSTDkAm"):
        write_audio(folder / f"MAPS_MUS-{name}.wav", play([(0.2, 0.6, 60), (0.6, 1, 64)], 1.2))
        table = "# onset,offset,note,velocity\n0.2\t0.6\t60\t41\n0.6\t1.0\t64\t97\n"
        write_text(folder / f"MAPS_MUS-{name}.tsv", table)
    return folder


class LoudnessEstimator(PitchEstimator):
    """Reports bin 100 wherever the sample at a frame's centre is loud."""

    def forward(self, audio):
        centres = torch.nn.functional.pad(audio, (0, 1))[:, :: self.hop]
        logits = torch.full((*centres.shape, self.grid.bins), -20.0)
        logits[..., 100] = torch.where(centres.abs() > 0.5, 20.0, -20.0)
        return logits


class ChordModel(Transcriber):
    """Hears a C major chord from 1 s to 2 s of every chunk."""

    sample_rate, hop = 16000, 320

    def predict(self, mixture):
        logits = torch.full((1, mixture.shape[-1] // self.hop + 1, 1, 2, 88), -20.0)
        logits[:, 50:100, :, :, [39, 43, 46]] = 20
        return Prediction(mixture, logits)


def identity_model():
    return JointModel(Identity(), LoudnessEstimator())


def weights(folder):
    return load_file(folder / "model.safetensors")


def same(first, second):
    return all(torch.equal(first[name], second[name]) for name in first)


def python(*words, **options):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def flags(settings):
    return [word for key, value in settings.items() for word in (f"--{key}", str(value))]

"""Audio and video files with beeps at known times, made with FFmpeg's encoders."""

import av
import numpy as np

from majl_plugins.audio.reader import AudioReader


def beeps(times, seconds, rate=48000, channels=1):
    """Faint noise, with 50 ms of 1 kHz from each of those times: (samples, channels)."""
    samples = np.random.default_rng(0).normal(0, 0.002, (round(seconds * rate), channels))
    beep = 0.5 * np.sin(2 * np.pi * 1000 * np.arange(rate // 20) / rate)
    for time in times:
        samples[round(time * rate) :][: len(beep)] += beep[:, None]
    return samples


def beep_times(samples, rate):
    loud = np.flatnonzero(np.abs(samples).max(1) > 0.25)
    return list(loud[np.diff(loud, prepend=-rate) > rate // 10] / rate)


def read(path):
    with AudioReader(path) as reader:
        return np.concatenate(list(reader.blocks())), reader.rate


def write_media(
    path,
    codec,
    *tracks,
    rate=48000,
    layout=None,
    picture=None,
    delay=0.0,
    dropout=(0, 0),
    default=None,
    tags=None,
    options=None,
):
    """Write (samples, channels) as each audio track, beside a video in the codec `picture`.

    The sound starts after `delay` seconds, and its packets within `dropout` are left out.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w", container_options=options or {}) as container:
        container.metadata.update(tags or {})
        layout = layout or ("mono" if tracks[0].shape[1] == 1 else "stereo")
        streams = [container.add_stream(codec, rate, layout=layout) for _ in tracks]
        if default is not None:
            streams[default].disposition = av.stream.Disposition.default
        packets = _picture(container, picture, delay + len(tracks[0]) / rate) if picture else []
        for stream, samples in zip(streams, tracks, strict=True):
            stream.bit_rate = 64000 * samples.shape[1]
            frame = av.AudioFrame.from_ndarray(samples.astype("f4").reshape(1, -1), "flt", layout)
            frame.rate, frame.pts = rate, round(delay * rate)
            sound = [*stream.encode(frame), *stream.encode(None)]
            packets += [packet for packet in sound if not dropout[0] <= _time(packet) < dropout[1]]
        container.mux(sorted(packets, key=_time))
    return path


def _picture(container, codec, seconds):
    stream, packets = container.add_stream(codec, 25, width=32, height=32), []
    for number in range(round(25 * seconds)):
        frame = av.VideoFrame.from_ndarray(np.zeros((48, 32), np.uint8), "yuv420p")
        frame.pts = number
        packets += stream.encode(frame)
    return [*packets, *stream.encode(None)]


def _time(packet):
    return float("inf") if packet.pts is None else packet.pts * packet.time_base


def band(beats, tuning=440, beats_per_bar=4):
    """At 16 kHz: a drum on each of the `beats`, and a new chord in each bar."""
    rng, audio = np.random.default_rng(0), np.zeros(round(16000 * (beats[-1] + 1)), np.float32)
    times = np.arange(6400) / 16000
    for number, beat in enumerate(beats):
        root = (48, 53, 50, 55)[number // beats_per_bar % 4]
        hz = tuning * 2 ** ((root + np.array([0, 7, 12, 16]) - 69) / 12)
        chord = np.sin(2 * np.pi * hz[:, None] * times).sum(0) * np.exp(-8 * times)
        drum = rng.normal(size=len(times)) * np.exp(-60 * times)
        audio[round(16000 * beat) :][: len(times)] += 0.1 * (chord + drum)
    return audio

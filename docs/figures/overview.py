"""Draw the README's picture: a generated song, and what the `karaoke` weights make of it.

python docs/figures/overview.py
"""

from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from scipy.signal import stft

from majl_plugins import Separation, load_model, separate
from majl_plugins.core.arrays import Floats
from majl_plugins.core.pitch_curve import hz_to_midi
from majl_plugins.data.synthesis.tones import RATE, accompany, sing

SEED, SECONDS = 5, 5
RANGE_DB, TOP_KHZ = 50, 3
KEY_NAMES = {0: "C", 4: "E", 7: "G"}


def make_song() -> Floats:
    """A synthetic voice over chords and drums."""
    rng = np.random.default_rng(SEED)
    song = sing(rng, SECONDS)[0] + accompany(rng, SECONDS)
    return song / np.abs(song).max()


def draw_spectrogram(axes: Axes, audio: Floats) -> None:
    """All panels share one scale of levels."""
    spectrum = stft(audio, nperseg=768, noverlap=640, nfft=2048)[2]
    levels = 20 * np.log10(np.abs(spectrum) + 1e-9)
    extent = (0, SECONDS, 0, RATE / 2000)
    axes.imshow(
        levels, "magma", origin="lower", aspect="auto", extent=extent, vmin=-20 - RANGE_DB, vmax=-20
    )
    axes.set(ylim=(0, TOP_KHZ), yticks=range(TOP_KHZ + 1), ylabel="kHz")


def draw_melody(axes: Axes, result: Separation) -> None:
    """The pitch curve over the notes."""
    assert result.pitch is not None
    hz, notes = result.pitch.frequencies, result.notes
    keys = [round(note.pitch) for note in notes]
    lengths = [note.offset - note.onset for note in notes]
    onsets = [note.onset for note in notes]
    axes.barh(keys, lengths, 1, onsets, color="#ffd27f", edgecolor="#c98500", label="notes")
    curve = np.where(hz > 0, hz_to_midi(hz), np.nan)
    axes.plot(result.pitch.times, curve, color="#1f4e9c", linewidth=1.2, label="pitch")
    low, high = min(keys) - 2, max(keys) + 3
    ticks = [key for key in range(low, high) if key % 12 in KEY_NAMES]
    axes.set_yticks(ticks, [f"{KEY_NAMES[key % 12]}{key // 12 - 1}" for key in ticks])
    axes.set(xlim=(0, SECONDS), ylim=(low, high))
    axes.legend(ncols=2, frameon=False)


def main() -> None:
    """Write `overview.png` beside this file."""
    song = make_song()
    result = separate(song, RATE, load_model("karaoke"))
    assert result.vocals is not None and result.accompaniment is not None
    figure = Figure(figsize=(9, 4), dpi=100, layout="constrained")
    (mixture, vocals), (melody, rest) = figure.subplots(2, 2, sharex=True)
    for axes, audio, title in (
        (mixture, song, "In: a song"),
        (vocals, result.vocals, "Out: vocals.wav"),
        (rest, result.accompaniment, "Out: accompaniment.wav"),
    ):
        draw_spectrogram(axes, audio)
        axes.set_title(title, loc="left")
    draw_melody(melody, result)
    melody.set_title("Out: f0.csv and notes.mid", loc="left")
    for axes in (melody, rest):
        axes.set_xlabel("Seconds")
    drawn = BytesIO()
    figure.savefig(drawn, format="png")
    small = Image.open(drawn).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE)
    small.save(Path(__file__).with_suffix(".png"), optimize=True)


if __name__ == "__main__":
    main()

import numpy as np
import pytest
import soundfile
from helpers import write_audio, write_text

from majl_plugins import MajlError, load_track
from majl_plugins.core.targets import parse_targets
from majl_plugins.data.datasets import open_dataset

NAMES = ("Bass Drum", "Snare Rock", "Tom Low", "Crash", "Closed HH", "Cowbell", "Guitar strum")


def make_kit(folder):
    """Each drum is a short burst at 200 Hz. The guitar, which is no drum, is at 5 kHz."""
    times, entries = np.arange(4410) / 44100, []
    for number, name in enumerate(NAMES):
        hz = 5000 if "Guitar" in name else 200
        write_audio(
            folder / f"kit/{number}.wav", np.sin(2 * np.pi * hz * times) * np.hanning(4410), 44100
        )
        layer = f"<layer><filename>{number}.wav</filename></layer>"
        entries.append(f"<instrument><name>{name}</name>{layer}</instrument>")
    write_text(folder / "kit/drumkit.xml", f'<kit xmlns="urn:kit">{"".join(entries)}</kit>')
    return str(folder)


def grooves(folder, kits):
    return open_dataset(
        "grooves", str(folder), {"songs": 3, "kits": kits}, targets=parse_targets("drums")
    ).train


def test_grooves_are_seeded_stems_of_a_kits_drums_alone(tmp_path):
    kits = make_kit(tmp_path / "kits")
    first, again = (grooves(tmp_path / name, kits) for name in "ab")
    takes = [soundfile.read(track.target[0].path)[0] for track in (*first, *again)]
    assert np.array_equal(takes[:3], takes[3:]) and not np.array_equal(*takes[:2])
    for track in first:
        loaded = load_track(track, 44100, 2)
        assert loaded.target.shape == (5 * 44100, 2) and np.array_equal(
            loaded.target, loaded.mixture
        )
        energy = np.abs(np.fft.rfft(loaded.target[:, 0])) ** 2
        assert energy[: 5 * 2000].sum() > 0.99 * energy.sum() > 0


def test_a_folder_without_kits_names_the_package(tmp_path):
    with pytest.raises(MajlError, match="hydrogen-drumkits"):
        grooves(tmp_path / "out", str(tmp_path))

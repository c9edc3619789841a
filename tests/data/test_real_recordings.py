import numpy as np
import pytest
import torch

from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.loading import load_track


def tracks(name, folder):
    splits = open_dataset(name, str(folder), {})
    return [*splits.train, *splits.valid, *splits.test]


def best_lag(loaded):
    """The shift of the labels, in 10 ms steps, at which their harmonics hold the most energy."""
    audio = torch.from_numpy(loaded.mixture if loaded.target is None else loaded.target)
    spectrum = (
        torch.stft(audio, 4096, 160, 640, torch.hann_window(640), return_complex=True).abs().numpy()
    )
    frames = np.arange(spectrum.shape[1])

    def strength(lag):
        bins = np.outer(np.arange(1, 9), loaded.pitch.at((frames + lag) / 100)) * 4096 / 16000
        return spectrum[bins.round().astype(int).clip(max=2048), frames][bins > 0].sum()

    return max(range(-6, 7), key=strength)


@pytest.mark.parametrize(
    ("name", "folder"), [("mir1k", "MIR-1K"), ("mir1k", "formats/mir1k"), ("medleydb", "MedleyDB")]
)
def test_labels_line_up_with_the_voice(real_data, name, folder):
    assert {
        best_lag(load_track(track, 16000)) for track in tracks(name, real_data / folder)[:3]
    } == {0}


@pytest.mark.parametrize(
    ("name", "folder", "count"), [("mirex05", "MIREX05", 4), ("adc2004", "ADC2004", 1)]
)
def test_melody_sets_load(real_data, name, folder, count):
    lags = [best_lag(load_track(track, 16000)) for track in tracks(name, real_data / folder)]
    assert len(lags) == count and max(map(abs, lags)) <= 1


def test_the_official_mp4_layout(real_data):
    (track,) = tracks("musdb18", real_data / "formats/musdb18/MUSDB18-7-SAMPLE")
    loaded = load_track(track, 16000)
    assert len(loaded.mixture) / 16000 == pytest.approx(6.8, abs=0.1)
    assert 0 < loaded.target.std() < loaded.mixture.std()

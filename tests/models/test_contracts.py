import pytest
import torch
from checkpoints import BANDS, SMALL_DEMUCS, SMALL_ROFORMER
from helpers import FUSION

from majl_plugins import PitchEstimator, Separator, check_estimator, check_separator, hookimpl
from majl_plugins.plugins.registry import BUILT_IN, installed

FILTERS = {"n_filters": 64, "kernel_size": 64, "stride": 32}
TRANSFORMER = {
    "filters": 32,
    "kernel_size": 64,
    "layers": 1,
    "heads": 2,
    "feedforward": 32,
    "chunk_size": 20,
}
LOW = {"widths": [16, 16], "bands": [[256, 4], [256, 16]], "lstm_size": 8}
SMALL_SEPARATORS = {
    "asteroid_convtasnet": {
        **FILTERS,
        "n_blocks": 2,
        "n_repeats": 1,
        "bn_chan": 16,
        "hid_chan": 16,
        "skip_chan": 16,
    },
    "asteroid_dccrnet": {"architecture": "mini"},
    "asteroid_dcunet": {"architecture": "mini"},
    "asteroid_demask": {"hidden_dims": [32]},
    "asteroid_dprnn": {**FILTERS, "n_repeats": 1, "bn_chan": 16, "hid_size": 16, "chunk_size": 20},
    "asteroid_dptnet": {**FILTERS, "n_repeats": 1, "ff_hid": 16, "chunk_size": 20},
    "asteroid_fasnet": {
        "enc_dim": 16,
        "feature_dim": 16,
        "hidden_dim": 16,
        "n_layers": 1,
        "context_ms": 2,
    },
    "asteroid_lstmtasnet": {**FILTERS, "n_layers": 1, "hid_size": 16, "dropout": 0},
    "asteroid_sudormrf": {"n_filters": 32, "kernel_size": 41, "bn_chan": 16, "num_blocks": 1},
    "asteroid_sudormrf_improved": {
        "n_filters": 32,
        "kernel_size": 41,
        "bn_chan": 16,
        "num_blocks": 1,
    },
    "compact": {"passes": 2},
    "compact_low": LOW,
    "compact_stereo": {"widths": [12, 12], "bands": [[128, 4], [384, 48]], "lstm_size": 8},
    "spleeter": {},
    "htdemucs": SMALL_DEMUCS | {"sources": ["vocals"], "samplerate": 4000, "segment": 0.4},
    "htdemucs_ft": SMALL_DEMUCS | {"sources": ["vocals"], "samplerate": 4000, "segment": 0.4},
    "openunmix": {
        "sources": ["vocals", "bass"],
        "hidden_size": 8,
        "layers": 1,
        "heard_bins": 60,
        "fft_size": 256,
        "hop": 128,
        "sample_rate": 8000,
    },
    "bs_roformer": SMALL_ROFORMER | BANDS["bs"] | {"sample_rate": 8000},
    "mel_roformer": SMALL_ROFORMER
    | BANDS["mel"]
    | {"sample_rate": 8000, "mlp_expansion_factor": 2},
    "hdemucs": {"channels": 8, "nfft": 1024, "depth": 5, "norm_starts": 3, "sample_rate": 16000},
    "identity": {},
    "none": {},
    "mean": {
        "members": [
            {"separator": "unet_small"},
            {"separator": "compact_low", "separator_args": LOW},
        ],
        "weights": [1, 2],
    },
    "resunet": {"widths": [4, 4], "blocks": 2, "middle_stages": 2, "fft_size": 1024},
    "resunet_small": {},
    "speechbrain_convtasnet": {
        "filters": 64,
        "kernel_size": 64,
        "bottleneck": 16,
        "hidden": 16,
        "blocks": 4,
        "repeats": 1,
    },
    "speechbrain_resepformer": TRANSFORMER,
    "speechbrain_sepformer": {**TRANSFORMER, "width": 32, "blocks": 1},
    "unet": {"width": 4},
    "unet_small": {},
}
SMALL_ESTIMATORS = {
    "cnn_raw": {"filters": 32, "width": 32, "blocks": 1},
    "compact": {},
    "compact_low": {},
    "crepe": {"capacity": 4},
    "crepe_small": {},
    "crepe_tiny": {"capacity": 2, "hop": 1280},
    "fcpe": {"hidden_dims": 32, "n_layers": 1},
    "rmvpe": {"width": 1, "blocks": 1, "middle_stages": 1, "gru_size": 64},
    "swiftf0": {},
    "harmof0": {"widths": [8, 16], "head_width": 32},
    "harmof0_small": {},
    "jdc": {"widths": [4, 8, 8, 8], "lstm_size": 32, "dropout": 0, "bins_per_semitone": 3},
    "melody_fusion": {**FUSION, "encoder": "crepe", "encoder_args": {"capacity": 1}},
    "pyin": {"fmin": 150, "fmax": 400},
    "spectrum_branch": FUSION,
}
# With small arguments, these would be the very networks of other names.
OTHER_SIZES = {"htdemucs_6s", "mel_roformer_karaoke", "crepe_full"}


def test_every_built_in_is_covered_here():
    for kind, covered in (("separator", SMALL_SEPARATORS), ("pitch estimator", SMALL_ESTIMATORS)):
        entries = installed().entries[kind]
        built_in = {name for name in entries if entries[name][0].origin == BUILT_IN}
        assert built_in - OTHER_SIZES == covered.keys()


@pytest.mark.parametrize("name", SMALL_SEPARATORS)
def test_separators_keep_the_contract(name):
    check_separator(name, **SMALL_SEPARATORS[name])


@pytest.mark.parametrize("name", SMALL_ESTIMATORS)
def test_estimators_keep_the_contract(name):
    check_estimator(name, **SMALL_ESTIMATORS[name])


class Careless(Separator):
    def __init__(self):
        super().__init__()
        self.gain, self.unused = torch.nn.Parameter(torch.ones(())), torch.nn.Linear(1, 1)
        self.unsaved = torch.rand(()) + 0.5

    def forward(self, mixture):
        return (self.gain * self.unsaved * mixture / mixture.std())[:, : mixture.shape[-1] // 2 * 2]


class Deaf(PitchEstimator):
    def forward(self, audio):
        return torch.zeros(len(audio), audio.shape[-1] // self.hop + 1, self.grid.bins)


class Faulty:
    @hookimpl
    def majl_separators(self):
        return {"careless": Careless}

    @hookimpl
    def majl_pitch_estimators(self):
        return {"deaf": Deaf}


def test_each_fault_is_found(registry):
    registry.add(Faulty(), "faulty")
    with pytest.raises(AssertionError) as failure:
        check_separator("careless")
    for finding in (
        "odd lengths",
        "silence",
        "reaches unused.weight",
        "overfitting",
        "saving and loading",
    ):
        assert finding in str(failure.value)
    with pytest.raises(AssertionError, match="no gradient reaches the input"):
        check_estimator("deaf")

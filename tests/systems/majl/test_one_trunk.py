"""Training a separator that gives several sources at once."""

import json

import numpy as np
import pytest
import torch
from checkpoints import BANDS, SMALL_DEMUCS, SMALL_ROFORMER
from helpers import QUICK, pitch_rows, tone, write_audio, write_text
from torch.utils.data import default_collate

from majl_plugins import (
    AudioSource,
    JointModel,
    MajlError,
    PitchCurve,
    Separator,
    Stem,
    Track,
    TrainingData,
    load_model,
    train,
)
from majl_plugins.core.targets import parse_targets
from majl_plugins.core.track import Splits
from majl_plugins.data.augmentation import Augmentation
from majl_plugins.data.sampling import Sampling
from majl_plugins.data.targets import with_targets
from majl_plugins.models.estimators.compact import CompactEstimator
from majl_plugins.models.starting import start_cascades
from majl_plugins.nn.joint import SourcesModel
from majl_plugins.nn.model import ModelSpec
from majl_plugins.systems.majl.objective import joint_objective
from majl_plugins.systems.majl.settings import MajlSettings
from majl_plugins.tasks.melody.mixtures import joint_examples

TARGETS = ("vocals", "bass", "drums")
# Each song plays each stem at a pitch of its own, so a spectrum says where a sound came from.
PITCHES = {
    "a": {"vocals": 400, "bass": 100, "drums": 2000, "other": 5000},
    "b": {"vocals": 600, "bass": 200, "drums": 3000, "other": 6000},
}


class Filters(Separator):
    """One filter that all sources share, and one for each."""

    sources, runs = ("drums", "other", "vocals", "bass"), 0

    def __init__(self):
        super().__init__()
        self.trunk, self.heads = torch.nn.Conv1d(1, 4, 3, padding=1), torch.nn.Conv1d(4, 4, 1)

    def forward(self, mixture):
        type(self).runs += 1
        return self.heads(self.trunk(mixture[:, None]))[:, :, None]


class Unnamed(Filters):
    sources = ()


class Transposed(Filters):
    def forward(self, mixture):
        return super().forward(mixture).transpose(1, 2)


def one_trunk():
    separator = Filters()
    members = [JointModel(separator, CompactEstimator(width=2)) for _ in TARGETS]
    for member, name in zip(members, TARGETS, strict=True):
        member.target = name
    return SourcesModel(members)


def song(
    folder, name, stems=("vocals", "bass", "drums", "other"), in_mixture=(), curves=("vocals",)
):
    def audio(*parts):
        sound = sum(tone(PITCHES[name][part], 1, gains=[1]) for part in parts)
        return (AudioSource(write_audio(folder / f"{name}-{'-'.join(parts)}.wav", sound)),)

    def curve(part):
        return lambda: PitchCurve(np.arange(101) / 100, np.full(101, float(PITCHES[name][part])))

    listed = tuple(
        Stem(part, audio(part), curve(part) if part in curves else None) for part in stems
    )
    return Track(name, audio(*stems, *in_mixture) if in_mixture else (), stems=listed)


def examples(folder, songs, **shares):
    targets, model = parse_targets(TARGETS), one_trunk()
    tracks = with_targets(Splits(songs), targets, "own", is_sung=False, is_main=False).train

    def prepare(tracks, write):
        return [write(track, folder / f"{index}.bin") for index, track in enumerate(tracks)]

    names, settings = {track.name: "own" for track in tracks}, Augmentation(**shares)
    data = TrainingData(
        tracks, model.audio_format, 20, "own", names, prepare, settings, Sampling(), False
    )
    return [joint_examples(data, model)[0][(key,)] for key in range(12)]


def heard(audio):
    """The pitches in a signal, to the nearest 100 Hz."""
    spectrum = np.abs(np.fft.rfft(audio * np.hanning(len(audio)))) / len(audio)
    return set((np.fft.rfftfreq(len(audio), 1 / 16000)[spectrum > 0.02]).round(-2))


@pytest.mark.parametrize("effects", [{}, {"mono_share": 1}])
@pytest.mark.parametrize("remix_share", [0, 1])
def test_all_sources_are_in_one_mixture_with_their_own_labels(tmp_path, remix_share, effects):
    songs = [song(tmp_path, name, curves=("vocals", "bass")) for name in PITCHES]
    drawn, bands = examples(tmp_path, songs, remix_share=remix_share, **effects), set()
    for example in drawn:
        assert (example.mixture == example.mixture[0]).all()
        (voice,), (bass,), (drums,) = map(heard, example.target)
        assert heard(example.mixture[0] - example.target.sum(0)) in ({5000}, {6000})
        assert (set(example.hz[0]), set(example.hz[1]), set(example.hz[2])) == (
            {voice},
            {bass},
            {0},
        )
        bands.add((voice, bass, drums))
    recorded = {(400, 100, 2000), (600, 200, 3000)}
    assert bands - recorded if remix_share else bands == recorded


def test_a_song_that_lacks_a_stem_or_a_curve_trains_the_rest(tmp_path):
    songs = [song(tmp_path, "a"), song(tmp_path, "b", ("vocals", "drums"), ("bass", "other"))]
    kinds = set()
    for example in examples(tmp_path, songs, remix_share=1):
        known = tuple(example.separation_confidence.min(1)), tuple(example.pitch_confidence.min(1))
        kinds.add(known)
        if not known[0][1]:
            # Its bass is heard once, and is in no remix as if it were no bass.
            assert heard(example.mixture[0]) == {600, 200, 3000, 6000}
            assert heard(example.mixture[0] - example.target[[0, 2]].sum(0)) == {200, 6000}
        else:
            assert heard(example.mixture[0] - example.target.sum(0)) == {5000}
    assert kinds == {((1, 1, 1), (1, 0, 1)), ((1, 0, 1), (1, 0, 1))}


def test_a_source_that_is_left_out_is_silent_and_unvoiced(tmp_path):
    drawn = examples(tmp_path, [song(tmp_path, "a")], remix_share=1, voiceless_share=0.5)
    for example in drawn:
        assert example.target[0].any() == example.hz[0].any() == (400 in heard(example.mixture[0]))
    assert {example.target[0].any() for example in drawn} == {True, False}


@pytest.mark.parametrize("index", [0, 1])
def test_each_pitch_loss_reaches_the_trunk_which_runs_once(tmp_path, index):
    batch = default_collate(examples(tmp_path, [song(tmp_path, "a", curves=TARGETS[:2])])[:2])
    batch.separation_confidence.zero_()
    batch.pitch_confidence[:, [1 - index, 2]] = 0
    model, Filters.runs = one_trunk(), 0
    objective = joint_objective(model, MajlSettings())
    objective(batch, 0.0)[0].backward()
    separator = model.members[0].separator
    assert Filters.runs == 1 and separator.trunk.weight.grad.any()
    taught = separator.heads.weight.grad.flatten(1).any(1).tolist()
    assert taught == [name == TARGETS[index] for name in Filters.sources]
    assert objective.parts().count(separator) == 1


def run(folder, **keys):
    for split, name in (("train", "a"), ("train", "b"), ("valid", "a"), ("test", "b")):
        home, shift = folder / "data" / split / f"{split}_{name}", len(split)
        for stem, hz in PITCHES[name].items():
            write_audio(home / f"{stem}.wav", tone(hz + shift, 0.6, gains=[1]))
        for stem in TARGETS[:2]:
            write_text(home / f"{stem}.csv", "time,hz\n" + pitch_rows(PITCHES[name][stem], 0.6))
    places = {"data_folder": folder / "data", "output_folder": folder / "run"}
    own = {"dataset": "custom", "targets": list(TARGETS), "max_steps": 2, "separator_args": {}}
    return train("majl.yaml", **QUICK | own | places | keys)


def test_a_run_takes_its_targets_by_name_from_a_users_class(tmp_path):
    scores = run(tmp_path, separator=Filters, separation_loss={"l1": 1, "multi_stft": 1})["stage1"]
    assert {"sdr/drums", "rpa/vocals", "rpa/bass"} <= scores.keys()
    (epoch,) = json.loads((tmp_path / "run/stage1/history.json").read_text())
    assert {"case4_share/vocals", "case4_share/bass"} <= epoch["train"].keys()
    model = load_model(tmp_path / "run", classes=[Filters])
    assert model.targets == TARGETS and len({member.separator for member in model.members}) == 1


@pytest.mark.parametrize(
    ("separator", "message"),
    [(Unnamed, "name its outputs in `sources`"), (Transposed, r"\(batch, sources, channels, s")],
)
def test_a_wrong_shape_is_found_before_any_audio_is_read(tmp_path, separator, message):
    with pytest.raises(MajlError, match=message):
        train(
            "majl.yaml", separator=separator, data_folder=tmp_path / "none", output_folder=tmp_path
        )


FILTERS = {"n_filters": 8, "n_blocks": 1, "n_repeats": 1, "bn_chan": 4, "hid_chan": 4}
ADAPTERS = {
    "asteroid_convtasnet": FILTERS,
    "speechbrain_convtasnet": {"filters": 8, "bottleneck": 4, "hidden": 4, "blocks": 1},
    "hdemucs": {"channels": 8, "nfft": 1024, "depth": 5, "sample_rate": 16000},
    "htdemucs": SMALL_DEMUCS | {"samplerate": 16000},
    "htdemucs_ft": SMALL_DEMUCS | {"samplerate": 16000},
    "openunmix": {"hidden_size": 8, "heard_bins": 60, "fft_size": 256, "hop": 128},
    "bs_roformer": SMALL_ROFORMER | BANDS["bs"] | {"sample_rate": 16000},
    "mel_roformer": SMALL_ROFORMER | BANDS["mel"] | {"sample_rate": 16000},
}


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize("name", ADAPTERS)
def test_an_adapter_learns_all_its_sources_from_random_weights(name):
    arguments = ADAPTERS[name] | {"sources": ["drums", "vocals", "bass"]}
    spec = ModelSpec(name, "compact", arguments, {"width": 2})
    model = start_cascades(spec, parse_targets(TARGETS), separator_from="random").train()
    stems = model.separate(torch.randn(2, 1600))
    assert model.shares_separator and stems.shape == (2, 3, 1600)
    weights = [tensor for tensor in model.members[0].separator.parameters() if tensor.requires_grad]
    for index in range(3):
        assert not torch.allclose(stems[:, index], stems[:, index - 1])
        loss = stems[:, index].square().mean()
        found = torch.autograd.grad(loss, weights, retain_graph=True, allow_unused=True)
        assert any(gradient is not None and gradient.any() for gradient in found)

"""One trunk for several sources: how it is built, stored, exported and run."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from helpers import pitch_rows, python, tone, write_audio, write_text
from safetensors.torch import load_file

from majl_plugins import (
    JointModel,
    MajlError,
    Options,
    Separator,
    evaluate,
    export_model,
    load_exported,
    load_model,
    load_pair,
    save_model,
    separate,
    separate_stream,
)
from majl_plugins.core.targets import parse_targets
from majl_plugins.inference.chunking import Chunking
from majl_plugins.inference.shared_runs import sharing_runs
from majl_plugins.models.building import build_model, set_voicing_threshold
from majl_plugins.models.starting import start_cascades
from majl_plugins.nn.joint import NoPitch
from majl_plugins.nn.model import ModelSpec
from majl_plugins.plugins.registry import dotted_name, installed

RATE, GAINS = 16000, {"drums": 0.1, "bass": 0.2, "vocals": 0.3, "other": 0.35}
SONG = tone(220, 1.0)


class Gains(Separator):
    """Each source is the mixture at a gain of its own."""

    sources, chunk_seconds, runs, builds = tuple(GAINS), (0.6, 0.1), 0, 0

    def __init__(self, target="vocals"):
        super().__init__()
        self.target, self.gains = target, torch.nn.Parameter(torch.tensor([*GAINS.values()]))
        Gains.builds += 1

    def forward(self, mixture):
        Gains.runs += 1
        return self.gains[:, None, None] * mixture[:, None, None]


SPEC = ModelSpec(dotted_name(Gains), "compact", {}, {"width": 2})


@pytest.fixture(autouse=True)
def lent():
    Gains.runs = Gains.builds = 0
    with installed().lend({SPEC.separator: Gains}):
        yield


def started(targets, spec=SPEC, **origins):
    model = start_cascades(spec, parse_targets(targets), **origins).eval()
    model.eval_precision = "fp32"
    return model


def tuned(targets, path, spec=SPEC):
    keys = ("model_from", "separator_from", "estimator_from")
    return started(targets, spec, **dict.fromkeys(keys, str(path)))


def gains_of(stems):
    return {name: round(float(stem @ SONG / (SONG @ SONG)), 3) for name, stem in stems.items()}


def test_a_target_without_a_pitch_has_the_models_frames_whatever_its_stand_in_has():
    model = JointModel(Separator(), NoPitch(16000, 160), 16000, 320)
    assert model.estimate(torch.ones(1, 16000)).shape == (1, 51, 1)


def test_the_trunk_is_built_once_runs_once_and_learns_from_each_estimator():
    model = started("vocals,drums,bass")
    targets, logits = model.predict(torch.ones(2, 3200))
    assert (Gains.builds, Gains.runs) == (1, 1)
    assert targets[0, :, 0].tolist() == pytest.approx([0.3, 0.1, 0.2])
    assert logits.shape == (2, 11, sum(member.grid.bins for member in model.members))
    model.predict(torch.tensor(SONG)[None]).logits.sum().backward()
    assert (model.members[0].separator.gains.grad != 0).tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("targets", "message"),
    [("vocals,flute", "no 'flute'"), ("vocals,backing_vocals", "a source of their own")],
)
def test_a_target_without_a_source_is_refused(targets, message):
    with pytest.raises(MajlError, match=message):
        started(targets)


def test_a_wrong_shape_is_named():
    class Short(Gains):
        sources = ("vocals", "bass")

    with pytest.raises(MajlError, match=r"Short turned shape .* \(1, 2, 1, samples\)"):
        JointModel(Short(), NoPitch(RATE, 320))(torch.ones(1, 640))


@pytest.mark.parametrize("quality", ["fast", "best"])
def test_a_song_runs_the_trunk_as_often_for_three_targets_as_for_one(quality):
    model, options = started("bass,vocals,drums"), Options(quality=quality)
    separate(SONG, RATE, model.members[1], options)
    once, found = Gains.runs, separate(SONG, RATE, model, options)
    assert gains_of(found.stems) == {"bass": 0.2, "vocals": 0.3, "drums": 0.1, "accompaniment": 0.4}
    assert Gains.runs == 2 * once and list(found.curves) == ["bass", "vocals"]


def test_stems_choose_among_the_trained_sources():
    model = started("bass,vocals,drums")
    two = separate(SONG, RATE, model, Options(stems="drums,bass")).stems
    assert gains_of(two) == {"drums": 0.1, "bass": 0.2, "accompaniment": 0.7}
    four = separate(SONG, RATE, model, Options(stems="vocals,drums,bass,other")).stems
    assert gains_of(four) == {"vocals": 0.3, "drums": 0.1, "bass": 0.2, "other": 0.4}
    # A source that the run did not train comes from the package's own weights.
    untrained = separate(SONG, RATE, started("vocals,bass"), Options(stems="vocals,drums")).stems
    shipped = separate(SONG, RATE, options=Options(stems="drums")).stems
    assert np.allclose(untrained["drums"], shipped["drums"], atol=1e-6)


def test_a_chosen_output_is_written_under_its_own_name(tmp_path):
    save_model(build_model(SPEC), path := tmp_path / "gains.safetensors")
    model = load_pair(separator_weights=path, separator_args={"target": "drums"})
    assert gains_of(separate(SONG, RATE, model).stems) == {"drums": 0.1, "accompaniment": 0.9}


def test_other_never_holds_the_vocals():
    model = build_model(replace(SPEC, separator_args={"target": "bass"}, target="bass")).eval()
    found = separate(SONG, RATE, model, Options(stems="bass,drums,other")).stems
    assert gains_of(found) == {"bass": 0.2, "drums": 0.1, "other": 0.4, "accompaniment": 0.3}


@pytest.mark.parametrize("targets", ["vocals,drums,bass,other", "other,bass,vocals,drums"])
def test_a_trunk_of_the_four_usual_stems_gives_those_four(targets):
    found = separate(SONG, RATE, started(targets)).stems
    assert gains_of(found) == {"vocals": 0.3, "drums": 0.1, "bass": 0.2, "other": 0.4}


def test_a_separator_that_runs_in_turn_runs_once_for_estimators_with_unlike_frames():
    model = build_model(replace(SPEC, hop=160)).eval()
    model.separator.own_chunking = Chunking(2, 0.2)
    found = separate(SONG, RATE, model, Options(stems="vocals,bass"))
    assert Gains.runs == 1 and len(found.curves["vocals"].times) > len(found.curves["bass"].times)


def test_the_further_sources_of_a_trained_separator_are_stems():
    model = build_model(SPEC).eval()
    finest = separate(SONG, RATE, model, Options(all_stems=True)).stems
    assert gains_of(finest) == {"vocals": 0.3, "drums": 0.1, "bass": 0.2, "other": 0.4}
    once, found = Gains.runs, separate(SONG, RATE, model, Options(stems="other,bass"))
    assert gains_of(found.stems) == {"other": 0.4, "bass": 0.2, "accompaniment": 0.4}
    assert Gains.runs == 2 * once and list(found.curves) == ["bass"]


def test_a_stream_has_every_source():
    pieces = list(separate_stream([SONG], RATE, started("bass,vocals"), delay=2))
    stems = {name: np.concatenate([p.stems[name] for p in pieces]) for name in pieces[0].stems}
    assert gains_of(stems) == {"bass": 0.2, "vocals": 0.3, "accompaniment": 0.5}


def test_scoring_runs_the_trunk_once_for_all_targets(tmp_path):
    for song in ("train/a", "valid/b"):
        for name, hz in (("vocals", 330), ("bass", 55), ("piano", 700)):
            write_audio(tmp_path / song / f"{name}.wav", tone(hz, 0.4) / 4)
            write_text(tmp_path / song / f"{name}.csv", "time,hz\n" + pitch_rows(hz, 0.4))
    model = started("bass,vocals")
    alone = evaluate("custom", tmp_path, model.members[1], split="valid", targets="vocals")
    once, both = Gains.runs, evaluate("custom", tmp_path, model, split="valid")
    assert Gains.runs == 2 * once
    assert both["summary"]["sdr/vocals"] == pytest.approx(alone["summary"]["sdr"], abs=1e-3)


def test_a_file_holds_the_trunk_once_and_its_members_stand_alone(tmp_path):
    model, path = started("bass,vocals"), tmp_path / "both.safetensors"
    model.trained_on = frozenset({"a1", "b2"})
    save_model(model, path)
    assert sum(name.endswith("gains") for name in load_file(path)) == 1
    loaded = load_model(path)
    assert loaded.shares_separator and loaded.trained_on == {"a1", "b2"}
    assert loaded.fingerprint() == model.fingerprint()
    assert [member.source for member in tuned("vocals,bass", path).members] == ["vocals", "bass"]
    assert tuned("vocals,bass", path).shares_separator
    for one in (tuned("vocals", path), load_pair(model="karaoke", separator_weights=path)):
        assert one.source == "vocals" and {"a1", "b2"} <= one.trained_on


def test_copies_that_were_trained_side_by_side_stay_apart(tmp_path):
    save_model(started("bass,vocals", may_share=False), path := tmp_path / "both.safetensors")
    assert not tuned("bass,vocals", path).shares_separator


def test_an_export_is_one_graph_that_needs_no_pytorch(tmp_path):
    sizes = {"widths": [8, 12], "lstm_size": 4, "context_layers": 0, "sources": [*GAINS]}
    model = started(
        "bass,drums,vocals", replace(SPEC, separator="compact_stereo", separator_args=sizes)
    )
    model.trained_on = frozenset({"a1"})
    export_model(model, tmp_path / "three.onnx")
    exported = pickle.loads(pickle.dumps(load_exported(tmp_path / "three.onnx")))
    assert len({member.shared_runs for member in sharing_runs(exported.members)} - {None}) == 1
    assert (exported.trained_on, exported.fingerprint()) == ({"a1"}, model.fingerprint())
    expected, found = (separate(SONG, RATE, own) for own in (model, exported))
    assert not np.allclose(expected.stems["bass"], expected.stems["vocals"], atol=1e-3)
    assert all(np.allclose(found.stems[n], expected.stems[n], atol=1e-4) for n in expected.stems)
    for name, curve in expected.curves.items():
        assert np.allclose(found.curves[name].confidence, curve.confidence, atol=1e-4)
    program = "import sys; sys.modules['torch'] = None; from majl_plugins.cli.main import main; "
    song = write_audio(tmp_path / "song.wav", SONG, subtype="FLOAT")
    command = ["separate", song, "-o", tmp_path, "--model", tmp_path / "three.onnx"]
    done = python("-c", program + "sys.exit(main())", *command)
    assert done.returncode == 0, done.stderr
    for name, stem in expected.stems.items():
        assert np.allclose(soundfile.read(tmp_path / f"song/{name}.wav")[0], stem, atol=1e-4)


@pytest.mark.parametrize("name", ["shipped", "karaoke"])
def test_each_source_can_start_from_a_trained_mask(name):
    trained = load_model(name)
    spec = ModelSpec(trained.spec.separator, "compact", {"sources": ["vocals", "bass"]})
    audio = torch.randn(2, 3200)
    with torch.no_grad():
        both = started("vocals,bass", spec, separator_from=name).separate(audio)
        assert torch.allclose(both, trained.separate(audio)[:, None], atol=1e-4)


def test_separators_are_averaged(tmp_path):
    for name, scale in (("a", 1), ("b", 2)):
        model = build_model(SPEC)
        model.separator.gains.data *= scale
        model.trained_on = frozenset({name})
        save_model(model, tmp_path / f"{name}.safetensors")
    mean = load_pair(f"{tmp_path}/a.safetensors,{tmp_path}/b.safetensors")
    found = separate(SONG, RATE, mean, Options(stems="vocals,drums")).stems
    assert gains_of(found) == {"vocals": 0.45, "drums": 0.15, "accompaniment": 0.4}
    assert mean.trained_on >= {"a", "b"}
    with pytest.raises(MajlError, match="they give vocals and bass"):
        load_pair("karaoke,bass")


def test_separators_of_unlike_formats_are_averaged():
    models = load_pair("karaoke,identity"), load_model("karaoke")
    with torch.no_grad():
        mean, one = (model(torch.tensor(SONG)[None]).target[0].numpy() for model in models)
    assert np.allclose(mean, (one + SONG) / 2, atol=1e-5)


def test_an_estimator_stores_its_own_voicing_threshold(tmp_path):
    model = build_model(ModelSpec("identity", "crepe_tiny"))
    set_voicing_threshold(model, 0.4)
    save_model(model, tmp_path / "tuned.safetensors")
    assert load_model(tmp_path / "tuned.safetensors").usual_voicing_threshold == 0.4


def test_the_packaged_models_keep_their_fingerprints_and_know_their_tracks():
    for name in ("shipped", "bass", "piano"):
        model, exported = load_model(name), load_exported(name)
        assert model.fingerprint() == exported.fingerprint()
        assert model.trained_on == exported.trained_on != frozenset()


def test_each_target_is_voiced_from_its_own_threshold():
    model = started("bass,vocals")
    for member, threshold in zip(model.members, (1e-6, 0.999), strict=True):
        member.estimator.grid = replace(member.grid, voicing_threshold=threshold)
    curves = separate(SONG, RATE, model).curves
    assert curves["bass"].frequencies.all() and not curves["vocals"].frequencies.any()

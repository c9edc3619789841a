"""The vocals as two targets: their examples, their loss, and the model that comes of them."""

import pickle

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from helpers import QUICK, pitch_rows, same, tone, weights, write_audio, write_text

from majl_plugins import (
    MajlError,
    Options,
    evaluate,
    export_model,
    load_exported,
    load_model,
    load_pair,
    save_model,
    separate,
    separate_files,
    separate_stream,
    train,
)
from majl_plugins.core.track import AudioSource, Stem, Track
from majl_plugins.data.augmentation import Augmentation
from majl_plugins.data.sampling import Cutter
from majl_plugins.inference.stream import model_for
from majl_plugins.models.tensor_file import read_tensors
from majl_plugins.systems.majl.lead_and_backing import (
    DividedExample,
    LeadAndBacking,
    prepare_divided,
)
from majl_plugins.systems.majl.settings import MajlSettings
from majl_plugins.tasks.melody.examples import Example, Examples, leave_unlabelled

RATE, BOTH = 44100, Options(stems="lead_vocals,backing_vocals")
STEMS = {
    "lead_vocals": tone(200, 1.2, RATE, gains=(1,)) / 3,
    "backing_vocals": tone(700, 1.2, RATE, gains=(1,)) / 6,
    "other": tone(3000, 1.2, RATE, gains=(1,)) / 3,
}
SONG = np.stack([sum(STEMS.values())] * 2, 1)
TINY = {"widths": [8, 12], "lstm_size": 4, "context_layers": 0}


def make_songs(folder, names=tuple(STEMS)):
    for song in ("train/a", "train/b", "valid/c"):
        for name, audio in zip(names, STEMS.values(), strict=True):
            write_audio(folder / song / f"{name}.wav", audio, RATE)
        write_text(folder / song / f"{names[0]}.csv", "time,hz\n" + pitch_rows(200, 1.2))
    return folder


def run(folder, names=tuple(STEMS), **keys):
    places = {"data_folder": make_songs(folder / "data", names), "output_folder": folder / "run"}
    model = {"separator": "compact_stereo", "separator_args": TINY}
    brief = {"dataset": "custom", "targets": "vocals", "max_steps": 3, "tensorboard": False}
    train("majl.yaml", **QUICK | model | brief | places | keys)
    return folder / "run"


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return run(tmp_path_factory.mktemp("lead"), objective="lead_and_backing")


@pytest.fixture(scope="module")
def model(trained):
    loaded = load_model(trained)
    loaded.eval_precision = "fp32"
    for layer in loaded.lead_branch.band_outputs:
        torch.nn.init.normal_(layer.weight, generator=torch.Generator().manual_seed(0))
    return loaded


def share_near(audio, hz):
    energy = np.abs(np.fft.rfft(audio[0] * np.hanning(audio.shape[1]))) ** 2
    near = np.abs(np.fft.rfftfreq(audio.shape[1], 1 / RATE) - hz) < 40
    return energy[near].sum() / energy.sum()


def examples_from(folder, names, lone=(), **shares):
    audio = {n: (AudioSource(write_audio(folder / f"{n}.wav", STEMS[n], RATE)),) for n in STEMS}
    stems = tuple(Stem(name, audio[key]) for name, key in names.items())
    voices = sum((stem.audio for stem in stems), ())
    track = Track("song", (), voices, audio["other"], stems=stems)
    clock = load_model().audio_format
    prepared = prepare_divided(track, folder / "0.bin", clock, leave_unlabelled, lone)
    return Examples(
        [prepared], Cutter(Augmentation(**{"remix_share": 1} | shares), RATE, clock.hop, 25)
    )


@pytest.mark.parametrize(("key", "remix_share"), [(0, 1), (1, 1), (2, 0)])
def test_real_backing_vocals_stay_apart_through_all_effects(tmp_path, key, remix_share):
    effects = ("stereo_reverb", "delay", "long_tail", "vocal_eq", "mastering")
    shares = {f"{name}_share": 1 for name in effects} | {"gain_db": 6, "mono_share": 0.5}
    names = {"Lead Vocals": "lead_vocals", "BV 2": "backing_vocals"}
    examples = examples_from(tmp_path, names, remix_share=remix_share, **shares)
    example, lead = examples.with_lead((key,))
    assert share_near(lead, 200) > 0.99 and share_near(example.target - lead, 700) > 0.99
    assert share_near(example.mixture - example.target, 3000) > 0.99


def test_only_a_voice_that_is_known_to_be_alone_is_the_lead(tmp_path):
    unknown = examples_from(tmp_path, {"vocals": "lead_vocals"}, stereo_reverb_share=1)
    assert unknown.with_lead((0,))[1] is None
    for shares in ({"stereo_reverb_share": 1, "delay_share": 1}, {"plain_share": 1}):
        alone = examples_from(tmp_path, {"vocals": "lead_vocals"}, {"song"}, **shares)
        example, lead = alone.with_lead((0,))
        assert lead.any() and np.array_equal(lead, example.target)


def test_a_double_is_backing_unless_it_is_in_the_centre(tmp_path):
    examples = examples_from(tmp_path, {"lead_vocals": "lead_vocals"}, double_share=1)
    drawn = [examples.with_lead((key,)) for key in range(12)]
    is_wide = [not np.allclose(*example.target, atol=1e-5) for example, _ in drawn]
    assert [(example.target != lead).any() for example, lead in drawn] == is_wide
    assert all(np.allclose(*lead, atol=1e-5) for _, lead in drawn) and 0 < sum(is_wide) < 12


@pytest.mark.parametrize("voice", ["backing_vocals_share", "choir_share", "answer_share"])
def test_further_voices_are_backing(tmp_path, voice):
    examples = examples_from(tmp_path, {"lead_vocals": "lead_vocals"}, **{voice: 1})
    example, lead = examples.with_lead((0,))
    assert share_near(lead, 200) > 0.99 and (example.target - lead).std() > 0.1 * lead.std()


def test_the_loss_adds_both_errors_where_the_lead_is_known(trained, monkeypatch):
    settings = MajlSettings(output_folder="unused", method="naive")
    objective = LeadAndBacking(load_model(trained), settings, weight=2)
    ones, frames = torch.ones(2, 2, 8820), torch.zeros(2, 11)
    halves = torch.stack([ones / 2] * 2, 1)
    monkeypatch.setattr(objective.model.lead_branch, "with_vocals", lambda _: (ones, halves))
    example = Example(ones, 1.1 * ones, frames, frames + 1, frames, frames)
    total, _ = objective(DividedExample(example, 0.2 * ones, torch.tensor([[1.0], [0]])), 0)
    # The vocals are 0.1 off. In one of two examples, the lead is 0.3 off and the backing 0.4.
    assert total.item() == pytest.approx(0.1 + 2 * 0.7 * np.hypot(0.3, 0.4) / 2, rel=0.01)


def test_the_branch_is_trained_validated_and_stored(trained):
    assert weights(trained)["lead_branch.band_outputs.0.weight"].any()
    assert '"loss"' in (trained / "stage1/history.json").read_text()
    assert read_tensors(trained / "model.safetensors", "model", 6)[1]["model"]["lead_branch"]


def test_training_needs_a_track_that_names_its_lead(tmp_path):
    with pytest.raises(MajlError, match="No training track has a stem named lead_vocals"):
        run(tmp_path, ("vocals", "flute", "other"), objective="lead_and_backing")


def test_the_branch_stays_only_with_the_separator_that_it_learned_from(trained, tmp_path):
    start = {"separator_from": str(trained), "estimator_from": str(trained)}
    frozen = run(tmp_path / "frozen", freeze_separator=True, **start)
    branch = {key: value for key, value in weights(trained).items() if key.startswith("lead_")}
    assert branch and same(branch, weights(frozen))
    assert load_pair(model=trained, estimator_weights="karaoke").dividing_network
    assert not load_pair(model=trained, separator_weights="karaoke").dividing_network
    assert load_pair(model="karaoke", separator_weights=trained).dividing_network
    with pytest.raises(MajlError, match="cannot divide its vocals"):
        separate(SONG, RATE, "karaoke", BOTH)


def test_a_fine_tune_divides_its_own_vocals(model, tmp_path):
    save_model(model, origin := tmp_path / "origin.safetensors")
    folder = run(tmp_path, model_from=str(origin), lr=0.01)
    tuned, (checkpoint,) = load_model(folder), folder.glob("stage1/checkpoints/*/objective.ckpt")
    last = {key.removeprefix("model."): value for key, value in torch.load(checkpoint).items()}
    tuned.load_state_dict({key: last[key] for key in tuned.state_dict()})
    assert not torch.equal(tuned.separator.position, model.separator.position)
    assert same(model.lead_branch.state_dict(), tuned.lead_branch.state_dict())
    tuned.eval_precision = "fp32"
    found, vocals = separate(SONG, RATE, tuned, BOTH).stems, separate(SONG, RATE, tuned).vocals
    assert min(found[name].std() for name in BOTH.stems) > 0.1 * vocals.std()
    assert np.allclose(found["lead_vocals"] + found["backing_vocals"], vocals, atol=1e-5)


def test_a_fine_tune_whose_checkpoint_has_no_branch_resumes():
    model = load_model("shipped")
    state = {key: value for key, value in model.state_dict().items() if "lead_" not in key}
    model.load_state_dict(state)
    with pytest.raises(RuntimeError, match="Missing key"):
        model.load_state_dict(state | {"lead_branch.ups.0.bias": model.lead_branch.ups[0].bias})


def test_the_branch_can_learn_alone(trained, tmp_path):
    start = {"separator_from": str(trained), "estimator_from": str(trained)}
    frozen = {"freeze_separator": True, "freeze_estimator": True, "objective": "lead_and_backing"}
    (checkpoint,) = run(tmp_path, **start, **frozen).glob("stage1/checkpoints/*/objective.ckpt")
    after = torch.load(checkpoint)
    changed = {k for k, old in weights(trained).items() if not (after[f"model.{k}"] == old).all()}
    assert {key.partition(".")[0] for key in changed} == {"lead_branch"}


@pytest.mark.parametrize("quality", ["fast", "best"])
def test_the_two_add_up_to_the_vocals_from_one_run_of_the_network(model, quality):
    song, runs = np.tile(SONG, (6, 1)), []
    with model.separator.encoders[0].register_forward_hook(lambda *_: runs.append(1)):
        whole, once = separate(song, RATE, model, Options(quality=quality)), len(runs)
        found = separate(song, RATE, model, Options(stems=BOTH.stems, quality=quality))
    lead, backing, rest = found.stems.values()
    assert len(runs) == 2 * once and min(lead.std(), backing.std()) > 0.1 * whole.vocals.std()
    assert np.allclose(lead + backing, whole.vocals, atol=1e-5)
    assert np.allclose(rest, whole.accompaniment, atol=1e-5)
    assert list(found.curves) == ["lead_vocals"]
    assert np.allclose(found.pitch.confidence, whole.pitch.confidence)


def test_the_lead_alone_leaves_the_backing_in_the_accompaniment(model):
    both = separate(SONG, RATE, model, BOTH).stems
    alone = separate(SONG, RATE, model, Options(stems="lead_vocals")).stems
    assert list(alone) == ["lead_vocals", "accompaniment"]
    kept = both["backing_vocals"] + both["accompaniment"]
    assert np.allclose(alone["accompaniment"], kept, atol=1e-6)
    with pytest.raises(MajlError, match="stems cannot overlap"):
        separate(SONG, RATE, model, Options(stems="vocals,backing_vocals"))


def test_a_folder_is_not_taken_for_done_with_another_accompaniment(model, tmp_path):
    song = write_audio(tmp_path / "song.wav", SONG, RATE)
    list(separate_files(song, tmp_path / "out", model))
    (again,) = separate_files(song, tmp_path / "out", model, Options(stems="lead_vocals"))
    assert "--overwrite" in str(again.error)


def test_streams_and_scores_have_both(model, trained):
    pieces = list(separate_stream([SONG], RATE, model, stems=BOTH.stems, delay=2))
    assert sum(len(piece.stems["backing_vocals"]) for piece in pieces) == len(SONG)
    divided = model_for(model, BOTH)
    scores = evaluate("custom", trained.parent / "data", divided, split="train")["summary"]
    assert {"sdr/lead_vocals", "sdr/backing_vocals", "rpa/lead_vocals"} <= scores.keys()


def test_an_export_divides_only_on_request(model, tmp_path):
    export_model(model, tmp_path / "lead.onnx")
    exported = load_exported(tmp_path / "lead.onnx")
    copy = pickle.loads(pickle.dumps(model_for(exported, BOTH)))
    for own, options in ((exported, Options()), (copy, BOTH)):
        expected, found = (separate(SONG, RATE, m, options).stems for m in (model, own))
        assert all(np.allclose(found[name], expected[name], atol=1e-3) for name in expected)
    always = onnx.load(tmp_path / "lead.onnx").graph.node
    # The masks of the mid, the side and the top band, without the lead's two shares.
    assert sum(node.op_type == "Sigmoid" for node in always) == 3
    # The lead's branch has one LSTM, and does not run the separator's again.
    (branch,) = [part.g for part in always[-1].attribute if part.name == "then_branch"]
    assert sum(node.op_type == "LSTM" for node in branch.node) == 1
    session = onnxruntime.InferenceSession(tmp_path / "lead.onnx")
    vocals, _ = session.run(None, {"mixture": SONG.T[None]})
    assert vocals.shape == (1, *SONG.T.shape)

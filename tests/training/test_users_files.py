"""A run's folder may hold the user's files too, and none is ever lost."""

import json
import logging
import shutil
from pathlib import Path

import pytest
import torch
from helpers import QUICK, TINY_SPEC, flags, write_text
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from majl_plugins import MajlError, save_model, train
from majl_plugins.cli.main import main
from majl_plugins.models.building import build_model
from majl_plugins.storage.record import RECORD_NAME
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.run_folder import folder as run_folder
from majl_plugins.training.run_folder import resuming
from majl_plugins.training.run_folder.checkpoints import AtomicCheckpointer


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


PLACES = [
    *("hyperparams.yaml", "log.txt", "log-2.txt", "run.json", "results.json", "curves.png"),
    *("model.safetensors", "notes.txt", ".fingerprints.json", ".out_of_memory", "scratch/0.bin"),
    *("tensorboard/stage1/events.out.tfevents.1", "profiler_logs/a.json", "pseudo_labels/a.txt"),
    *("stage1/history.json", "stage1/scores.json", "stage1/notes.txt", "stage7/notes.txt"),
    *("stage1/checkpoints/CKPT+best/objective.ckpt", "stage1/checkpoints/.partial/a.txt"),
    "stage1/checkpoints/CKPT+step000000001-epoch000001/notes.txt",
]
COMMANDS = {"debug": {"debug": True}, "short": {"max_steps": 1}, "long": {"max_steps": 2}}
ACTIONS = st.sampled_from(sorted(COMMANDS)) | st.sampled_from(PLACES)


def pretend_to_train(hparams, steps):
    """All that a run does to its folder, without the training."""
    folder = Path(hparams.settings.output_folder)
    with run_folder.occupy(folder) as open_log:
        record = resuming.stored_run(hparams)
        run_folder.refuse_users_files(folder, not record)
        if record:
            resuming.check_command(hparams, record, "tracks", {}, may_extend=True)
        logging.getLogger("majl_plugins").info("Output folder: %s", folder)
        content = resuming.new_record(hparams, record or {}, "tracks", {})
        run_folder.record_run(folder, content, hparams.text, not record)
        open_log(folder)
        if not (folder / "stage1/scores.json").exists():
            checkpointer = AtomicCheckpointer(folder / "stage1/checkpoints")
            checkpointer.add_state("objective", torch.nn.Linear(1, 1))
            run_folder.write_own(folder, "stage1/history.json", [{"steps": steps}])
            checkpointer.save_latest(f"step{steps:09d}-epoch000001")
            scores = {"training": {}, "test": {}, "clips": []}
            run_folder.write_own(folder, "stage1/scores.json", scores)
        run_folder.write_own(folder, "results.json", {"stage1": {"skipped_steps": 0}})


def test_random_commands_lose_no_file_of_the_user(tmp_path):
    folder, outcomes = tmp_path / "run", []
    recipe = str(write_text(tmp_path / "recipe.yaml", f"output_folder: {folder}"))
    commands = {name: load_hparams(recipe, keys) for name, keys in COMMANDS.items()}

    @settings(max_examples=60, suppress_health_check=list(HealthCheck))
    @given(st.lists(ACTIONS, min_size=3, max_size=8))
    def check(actions):
        shutil.rmtree(folder, ignore_errors=True)
        users = {}
        for number, action in enumerate(actions):
            if action in PLACES:
                users[folder / action] = f'{{"mine": {number}}}'.encode()
                write_text(folder / action, users[folder / action].decode())
            else:
                before = contents(folder)
                try:
                    pretend_to_train(commands[action], 2 if action == "long" else 1)
                    outcomes.append("with files" if users else "alone")
                except MajlError as error:
                    outcomes.append("refused")
                    assert users or "other settings" in str(error)
                    assert contents(folder) == before
                assert users.items() <= contents(folder).items()

    check()
    assert min(map(outcomes.count, ("with files", "alone", "refused"))) > 15


def test_a_real_run_keeps_them_while_it_replaces_a_debug_run(run, tmp_path):
    folder = tmp_path / "run"
    names = ("log.txt", "tensorboard/mine", "scratch/0.bin", "stage2/a.txt", "pseudo_labels/a.txt")
    users = {write_text(folder / name, "mine"): b"mine" for name in names}
    run(debug=True, debug_batches=1, debug_epochs=1, labelled_singers=2, tensorboard=True)
    assert run(max_steps=1)["stage1"]["steps"] == 1
    left = contents(folder).items()
    folders = ("tensorboard", "stage2", "pseudo_labels")
    assert users.items() <= left
    assert {p for p, _ in left if p.relative_to(folder).parts[0] in folders} <= users.keys()
    assert "Replacing the outputs" in (folder / "log-2.txt").read_text()

    recipe = folder / "hyperparams.yaml"
    edited = "# Longer.\n" + recipe.read_text().replace("max_steps: 1", "max_steps: 2")
    assert train(write_text(recipe, edited), num_workers=0)["stage1"]["steps"] == 2
    assert recipe.read_text() == edited

    save_model(build_model(TINY_SPEC), folder / "model.safetensors")
    with pytest.raises(MajlError, match=r"holds model\.safetensors, which MAJL did not write"):
        run(max_steps=3)
    (folder / "model.safetensors").unlink()
    # As an earlier release left it, the run's files are known by name, but not its recipe.
    (folder / RECORD_NAME).unlink()
    assert run(max_steps=3)["stage1"]["steps"] == 3
    assert len(list(folder.glob("stage1/checkpoints/*"))) == 1
    assert (folder / "hyperparams.old1.yaml").read_text() == edited


def test_the_running_recipe_is_not_replaced(run, tmp_path):
    recipe = write_text(tmp_path / "run/hyperparams.yaml", "extends: majl.yaml")
    with pytest.raises(MajlError, match=r"holds hyperparams\.yaml"):
        run(recipe=recipe)
    assert contents(tmp_path / "run") == {recipe: b"extends: majl.yaml"}


def test_generated_songs_replace_no_recording(run, tmp_path):
    recording = write_text(tmp_path / "run/generated/song_000/vocals.wav", "mine")
    run(dataset="generated", data_folder=None, dataset_args={"songs": 10, "seconds": 1})
    assert contents(recording.parent) == {recording: b"mine"}


@pytest.mark.parametrize(
    "changes",
    [
        {"data_folder": "nowhere"},
        {"test_only": True},
        {"teacher": "nobody"},
        {"dataset": "generated", "data_folder": None, "dataset_args": {"songs": 10, "seconds": 1}},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_a_refused_run_leaves_nothing(run, tmp_path, monkeypatch, changes):
    def refuse(*_):
        raise MajlError("No examples.")

    monkeypatch.setattr("majl_plugins.systems.majl.two_stage.TwoStages.training_set", refuse)
    with pytest.raises(MajlError):
        run("results/new", **changes)
    assert not (tmp_path / "results").exists()


def test_a_tracks_name_stays_text_in_the_log(mir1k, tmp_path, capsys):
    for old in mir1k.glob("*/ariel_1_01.*"):
        old.rename(old.with_stem("ariel_1_\x1b[2J\nforged\x9b"))
    keys = QUICK | {"data_folder": mir1k, "output_folder": tmp_path / "run", "max_steps": 1}
    assert main(["train", "majl.yaml", *flags(keys)]) == 0
    for text in ("".join(capsys.readouterr()), (tmp_path / "run/log.txt").read_text()):
        assert r"ariel_1_\x1b[2J\nforged\x9b" in text
        assert not {"\x1b", "\x9b"} & set(text) and "\nforged" not in text
    assert json.loads((tmp_path / "run/results.json").read_text())["stage1"]["steps"] == 1
    write_text(next(mir1k.glob("PitchLabel/ariel*")), "60\nsixty\n")
    assert main(["train", "majl.yaml", *flags(keys | {"output_folder": tmp_path / "other"})]) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert r"\nforged\x9b.pv, line 2" in error

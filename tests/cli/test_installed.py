"""Installed by pip, away from the checkout. Dependencies come from this environment."""

import json
import os
import re
import shlex
import shutil
import subprocess
from collections import defaultdict

import numpy as np
import pytest
import soundfile
from helpers import (
    BRIEF,
    QUICK,
    ROOT,
    flags,
    pitch_rows,
    python,
    struck,
    tone,
    write_audio,
    write_text,
)

from majl_plugins.labels.midi import read_midi_notes


def install(requirement, target):
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    done = python("-m", "pip", "install", *offline, "--target", target, requirement)
    assert done.returncode == 0, done.stderr


def run_with(site, *words):
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    done = python(*words, cwd=site.parent, env=os.environ | {"PYTHONPATH": path})
    assert done.returncode == 0, done.stderr
    return done.stdout


def as_wheel(tmp_path):
    assert python("-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT).returncode == 0
    return next(tmp_path.glob("*.whl"))


def as_git_url(tmp_path):
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("needs a git checkout")
    subprocess.run(["git", "clone", "--quiet", "--bare", ROOT, tmp_path / "majl.git"], check=True)
    return f"git+{(tmp_path / 'majl.git').as_uri()}"


@pytest.mark.parametrize("source", [as_wheel, as_git_url])
def test_separating_transcribing_and_training_work_after_installing(tmp_path, mir1k, source):
    site = tmp_path / "site"
    install(source(tmp_path), site)
    where = run_with(site, "-c", "import majl_plugins; print(majl_plugins.__file__)")
    assert where.startswith(str(site))
    song = mir1k / "Wavfile/amy_1_01.wav"
    run_with(site, site / "bin/majl", "separate", song, "-o", "out", "--report")
    if source is as_wheel:
        piece = write_audio(tmp_path / "piece.mp3", struck([(0.3, 60), (0.3, 64)], 1.5))
        run_with(site, site / "bin/majl", "transcribe", piece, "--model", "piano", "-o", "out")
        assert sorted(n.pitch for n in read_midi_notes(tmp_path / "out/piece/notes.mid")) == [
            60,
            64,
        ]
    run_with(
        site,
        site / "bin/majl",
        "train",
        "hparams/majl.yaml",
        *flags(QUICK | {"data_folder": mir1k, "output_folder": "run"}),
    )
    assert (tmp_path / "out/amy_1_01/notes.mid").exists()
    assert json.loads((tmp_path / "run/results.json").read_text())["stage1"]["steps"] == 4


def tutorial():
    """The page's code blocks as (language, text): those before the new task, and the rest."""
    # The sections from here on are tested in tests/training.
    page = (ROOT / "docs/plugins.md").read_text("utf-8").partition("\n## Your own loop\n")[0]
    parts = [
        re.findall(r"^```(\w+)\n(.*?)^```$", part, re.MULTILINE | re.DOTALL)
        for part in page.split("\n## A new task\n")
    ]
    assert 2 * sum(map(len, parts)) == page.count("```")
    return parts


def follow(blocks, folder, smaller, then=()):
    """Write the blocks that name a file, and run the others in one process. Return what it prints.

    `smaller` is added to each `majl train`, and `then` holds further `majl` commands.
    """
    files, commands = defaultdict(list), []
    for language, text in blocks:
        if named := re.match(r"# (docs/\S+)\n", text):
            files[named[1]].append(text[named.end() :])
        elif language == "sh":
            commands += map(shlex.split, text.splitlines())
        else:
            assert language == "python"
            commands.append(["python", text])
    for name, pieces in files.items():
        written = write_text(folder / name, "\n\n".join(pieces))
        assert written.read_text("utf-8") == (ROOT / name).read_text("utf-8")
    script = ["from majl_plugins.cli.main import main"]
    for program, *words in [*commands, *then]:
        if (program, words[0]) == ("pip", "install"):
            (package,) = words[1:]
            install(folder / package, folder / "site")
        elif program == "python":
            script += words
        else:
            assert program == "majl"
            words += flags(smaller) if words[0] == "train" else []
            script.append(f"assert main({words}) == 0")
    return run_with(folder / "site", "-c", "\n".join(script))


def test_the_tutorial_builds_its_package(tmp_path):
    write_audio(tmp_path / "song.mp3", tone(220, 1))
    for name in "abc":
        write_audio(tmp_path / f"my_takes/{name}.wav", tone(220, 1))
        write_text(tmp_path / f"my_takes/{name}.csv", pitch_rows(220, 1))
    smaller = BRIEF | {"dataset_args": {"songs": 3, "seconds": 2}, "data_folder": "generated"}
    printed = " ".join(follow(tutorial()[0], tmp_path, smaller).split())
    for name in ("band_split", "spectrum_classifier", "bright", "takes", "pitch_later"):
        assert f"{name} majl-example" in printed
    assert json.loads((tmp_path / "run/results.json").read_text())["stage1"]["steps"] == 2
    assert "pitch_share" in (tmp_path / "later/stage1/history.json").read_text()
    names = ("vocals", "bass", "drums", "accompaniment")
    stems = [soundfile.read(tmp_path / f"out/song/{name}.wav")[0] for name in names]
    assert (tmp_path / "out/song/bass.f0.csv").exists() and all(map(np.any, stems))
    assert sum(stems) == pytest.approx(soundfile.read(tmp_path / "song.mp3")[0], abs=1e-4)
    (clip,) = json.loads((tmp_path / "scores.json").read_text())["clips"]
    assert (clip["name"], clip["seconds"]) == ("a", 1) and "rpa" in clip


def test_an_outside_package_adds_a_task_with_its_own_file(tmp_path):
    example, rng = ROOT / "docs/example_task", np.random.default_rng(0)
    assert "majl_plugins." not in (example / "majl_activity.py").read_text("utf-8")
    shutil.copytree(example, tmp_path / "docs/example_task")
    for singer, hz in {"amy": 196, "leon": 247, "bug": 233, "ariel": 220}.items():
        voice = np.pad(tone(hz, 0.5), (4000, 4000))
        stereo = np.stack([rng.normal(0, 0.002, 16000), voice], 1)
        write_audio(tmp_path / f"mir1k/Wavfile/{singer}_1_01.wav", stereo)
        write_text(
            tmp_path / f"mir1k/PitchLabel/{singer}_1_01.pv", "0\n" * 12 + "57\n" * 25 + "0\n" * 12
        )
    # The second stretch crosses the seam between two chunks.
    song = rng.normal(0, 0.002, 14 * 32000)
    for start, end in ((2, 6), (10, 13)):
        song[start * 32000 : end * 32000] += tone(220, end - start, 32000)
    write_audio(tmp_path / "song.mp3", song, 32000)
    # These clips take the place of the generated songs, so that a few steps learn the answer.
    data = {"dataset": "mir1k", "data_folder": "mir1k"}
    smaller = BRIEF | data | {"max_steps": 60, "steps_per_epoch": 30}
    evaluate = ["majl", "evaluate", "mir1k", "mir1k", "--model", "activity_run/model.safetensors"]
    printed = follow(tutorial()[1], tmp_path, smaller, [evaluate])
    results = json.loads((tmp_path / "activity_run/results.json").read_text())
    accuracy, out = results["stage1"]["accuracy"], tmp_path / "activity_out/song"
    assert accuracy > 90 and f"1 clips: ACCURACY {accuracy:.2f}%" in printed
    assert "sung_share" in printed
    assert [path.name for path in out.glob("[!.]*")] == ["activity.csv"]
    found = np.loadtxt(out / "activity.csv", delimiter=",", skiprows=1)
    assert found == pytest.approx(np.array([[2, 6], [10, 13]]), abs=0.041)

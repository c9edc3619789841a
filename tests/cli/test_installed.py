"""Installed by pip, away from the checkout. Dependencies come from this environment."""

import json
import os
import shutil
import subprocess

import pytest
from helpers import QUICK, ROOT, flags, python


def install(requirement, target):
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    done = python("-m", "pip", "install", *offline, "--target", target, requirement)
    assert done.returncode == 0, done.stderr


def run_with(site, *words):
    done = python(*words, cwd=site.parent, env=os.environ | {"PYTHONPATH": str(site)})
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
def test_separating_and_training_work_after_installing(tmp_path, mir1k, source):
    site = tmp_path / "site"
    install(source(tmp_path), site)
    where = run_with(site, "-c", "import majl_plugins; print(majl_plugins.__file__)")
    assert where.startswith(str(site))
    run_with(site, site / "bin/majl", "separate", mir1k / "Wavfile/amy_1_01.wav", "-o", "out")
    run_with(
        site,
        site / "bin/majl",
        "train",
        "hparams/majl.yaml",
        *flags(QUICK | {"data_folder": mir1k, "output_folder": "run"}),
    )
    assert (tmp_path / "out/amy_1_01/notes.mid").exists()
    assert json.loads((tmp_path / "run/results.json").read_text())["stage1"]["steps"] == 4


def test_the_tutorials_package(tmp_path, mir1k):
    site, example = tmp_path / "site", ROOT / "docs/example_plugin"
    install(example, site)
    commands = [
        ["plugins"],
        ["plugins", "--check", "gru_masker"],
        ["plugins", "--check", "spectrum_classifier"],
        [
            "train",
            f"{example}/example.yaml",
            "--debug",
            "--data_folder",
            str(mir1k),
            "--output_folder",
            "run",
        ],
        [
            "separate",
            f"{mir1k}/Wavfile/amy_1_01.wav",
            "--model",
            "run/model.safetensors",
            "-o",
            "out",
        ],
    ]
    code = f"from majl_plugins.cli.main import main; raise SystemExit(any(map(main, {commands})))"
    assert "gru_masker majl-example" in " ".join(run_with(site, "-c", code).split())
    assert (tmp_path / "out/amy_1_01/vocals.wav").exists()

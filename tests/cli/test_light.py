"""`pip install ./light`, in an environment that holds only what it asks for."""

import shutil
import subprocess
import sys
import tarfile
import tomllib
import venv
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import pytest
from helpers import ROOT, python, struck, tone, write_audio
from packaging.requirements import Requirement

import majl_plugins
from majl_plugins.labels.midi import read_midi_notes

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")


def requirements(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]


def installed_closure(wanted):
    found, waiting = {}, list(wanted)
    while waiting:
        requirement = Requirement(waiting.pop())
        applies = not requirement.marker or requirement.marker.evaluate({"extra": ""})
        if applies and requirement.name not in found:
            found[requirement.name] = distribution(requirement.name)
            waiting += found[requirement.name].requires or []
    return found.values()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The dependencies are linked from this environment, so that no network is needed."""
    home = tmp_path_factory.mktemp("light")
    venv.create(home, symlinks=True)
    (site,) = home.glob("lib/*/site-packages")
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    done = python("-m", "pip", "install", *offline, "--target", site, ROOT / "light")
    assert done.returncode == 0, done.stderr
    for package in installed_closure(requirements(ROOT / "light")):
        for name in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (site / name).exists():
                (site / name).symlink_to(package.locate_file(name))
    return site


def majl(site, *words):
    command = [site.parents[2] / "bin/python", "-I", site / "bin/majl", *words]
    return subprocess.run(command, capture_output=True, text=True, cwd=site.parents[2])


def test_it_asks_for_nothing_that_the_full_one_lacks():
    assert set(requirements(ROOT / "light")) < set(requirements(ROOT))


def test_it_takes_under_600_megabytes(site):
    tops = [top.resolve() for top in site.iterdir()]
    files = [file for top in tops for file in (top, *top.rglob("*")) if file.is_file()]
    assert 100e6 < sum(file.stat().st_size for file in files) < 600e6


def test_it_separates_with_every_kind_of_output(site, tmp_path):
    song = write_audio(tmp_path / "song.mp3", tone(220, 1, vibrato=0.3))
    flags = "--report --plot --polyphonic --viterbi --pitch-bends --format flac --quality best"
    done = majl(site, "separate", song, "-o", tmp_path, *flags.split())
    assert done.returncode == 0, done.stderr
    assert [note.pitch for note in read_midi_notes(tmp_path / "song/notes.mid")] == [57]
    assert len(list(Path(tmp_path / "song").glob("[!.]*"))) == 8


@pytest.mark.parametrize(
    ("flags", "audio", "keys"),
    [
        ([], tone(220, 1, vibrato=0.3), [57]),
        (["--model", "piano"], struck([(0.3, 60), (0.3, 64)], 1.5), [60, 64]),
    ],
)
def test_it_transcribes(site, tmp_path, flags, audio, keys):
    done = majl(site, "transcribe", write_audio(tmp_path / "a.wav", audio), "-o", tmp_path, *flags)
    assert done.returncode == 0, done.stderr
    assert sorted(note.pitch for note in read_midi_notes(tmp_path / "a/notes.mid")) == keys


@pytest.mark.parametrize("words", ["train majl.yaml", "separate a.wav --model karaoke"])
def test_what_needs_pytorch_says_so(site, words):
    done = majl(site, *words.split())
    assert done.returncode == 1 and "the light installation lacks" in done.stderr


def build(source, kind, into):
    """Build as a publisher would, with this environment's hatchling."""
    done = python("-m", "hatchling", "build", "--target", kind, "--directory", into, cwd=source)
    assert done.returncode == 0, done.stderr
    (built,) = Path(into).iterdir()
    return built


def test_its_sdist_builds_a_wheel_with_the_licence_and_only_the_weights_it_can_load(site, tmp_path):
    with tarfile.open(build(ROOT / "light", "sdist", tmp_path / "sdist")) as sdist:
        sdist.extractall(tmp_path / "source", filter="data")
    (source,) = (tmp_path / "source").iterdir()
    wheel = zipfile.ZipFile(build(source, "wheel", tmp_path / "wheel"))
    info = f"majl_light-{majl_plugins.__version__}.dist-info"
    assert wheel.read(f"{info}/licenses/LICENSE") == (ROOT / "LICENSE").read_bytes()
    packed = {name for name in wheel.namelist() if not name.startswith(info)}
    assert packed == files_of(site)
    weights = {name for name in files_of(ROOT) if name.startswith("majl_plugins/weights/")}
    assert files_of(ROOT) - packed == {name for name in weights if name.endswith(".safetensors")}


def files_of(home):
    paths = (path for path in home.glob("majl_plugins/**/*") if path.is_file())
    return {path.relative_to(home).as_posix() for path in paths if path.suffix != ".pyc"}


def test_the_full_wheel_installs_over_it(site, tmp_path):
    venv.create(tmp_path / "env", symlinks=True)
    (mine,) = tmp_path.glob("env/lib/*/site-packages")
    for name in site.glob("majl*"):
        shutil.copytree(name, mine / name.name)
    wheel = build(ROOT, "wheel", tmp_path / "wheel")
    pip = ["-I", "-m", "pip", "--python", tmp_path / "env/bin/python", "install", "--no-compile"]
    done = python(*pip, "--no-deps", "--no-index", wheel)
    assert done.returncode == 0, done.stderr
    assert {"majl_plugins/hparams/majl.yaml", *files_of(ROOT)} <= files_of(mine)

import os
import sys
from pathlib import Path

import pytest
import torch
from helpers import make_mir1k
from hypothesis import settings

from majl_plugins import load_model
from majl_plugins.plugins.registry import installed

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Two test processes share the machine, and the tests' own subprocesses inherit this.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
# No test downloads anything, but from a server of its own.
os.environ["MAJL_OFFLINE"] = "1"
# Only `pytest -m gpu` sees a GPU. Other tests and their subprocesses expect a CPU's numbers, and
# PyTorch takes their pretend device for the machine's accelerator until it exits.
if "-m gpu" not in " ".join(sys.argv):
    os.environ["CUDA_VISIBLE_DEVICES"] = ""


def pytest_configure():
    # Importing SpeechBrain starts CUDA, which reads that variable only once.
    from speechbrain.utils.importutils import LazyModule

    # Hypothesis asks every module for its file, which would make SpeechBrain import all its extras.
    LazyModule.__file__ = None


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA GPU, and `pytest -m gpu`")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings; tests that ask for it are skipped without one."""
    folder = os.environ.get("MAJL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("MAJL_DATA names no folder of recordings")
    return Path(folder).resolve()


@pytest.fixture
def mir1k(tmp_path):
    return make_mir1k(tmp_path / "MIR-1K")


@pytest.fixture
def gpu():
    """While the test runs, the device `pretend:0` exists."""
    from pretend_device import pretend_device

    with pretend_device() as state:
        yield state


@pytest.fixture
def server(tmp_path, monkeypatch):
    """While the test runs, downloads work, from this file server and hub alone."""
    from servers import serving

    with serving(monkeypatch, tmp_path / "cache") as running:
        yield running


@pytest.fixture(scope="session")
def shipped():
    return load_model()


@pytest.fixture
def registry():
    """The process's registry, which is rebuilt after the test."""
    installed.cache_clear()
    yield installed()
    installed.cache_clear()

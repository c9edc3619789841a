import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Two test processes share the machine, and the tests' own subprocesses inherit this.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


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

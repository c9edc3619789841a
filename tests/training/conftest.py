import pytest
from helpers import QUICK

from majl_plugins import train
from majl_plugins.training import experiment


@pytest.fixture
def run(mir1k, tmp_path, monkeypatch):
    """Trains tiny models for four steps, into a folder under `tmp_path`."""
    draw = experiment.draw_curves

    def start(folder="run", recipe="majl.yaml", draws=False, **changes):
        # Drawing would take a third of the time.
        monkeypatch.setattr(experiment, "draw_curves", draw if draws else lambda *_: b"")
        settings = QUICK | {"data_folder": mir1k, "output_folder": tmp_path / folder} | changes
        return train(recipe, **settings)

    return start

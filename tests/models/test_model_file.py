import json

import pytest
import torch
from helpers import TINY_SPEC
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from majl_plugins import MajlError, load_model, save_model
from majl_plugins.models.building import build_model


@pytest.fixture
def path(tmp_path):
    save_model(build_model(TINY_SPEC), tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def header(path):
    with safe_open(path, "pt") as file:
        return json.loads(file.metadata()["majl"])


def test_the_metadata_spells_out_the_model(path):
    stored = header(path)
    assert stored["format_version"] == 6
    assert stored["model"]["estimator_args"] == {"width": 4, "lowest_hz": 49.0, "bins": 192}
    assert (stored["model"]["sample_rate"], stored["model"]["hop"]) == (16000, 320)


@pytest.mark.parametrize(
    ("changes", "model_changes", "cause"),
    [
        ({"format_version": 99}, {}, "version 99 is newer"),
        ({"kind": "pseudo-label"}, {}, "not a MAJL model"),
        ({}, {"separator": "os.system"}, "Unknown separator 'os.system'"),
        ({}, {"estimator_args": {"width": 5}}, "damaged"),
        ({}, {"estimator_args": 3}, "damaged"),
        ({}, {"hop": 0}, "damaged"),
        ({}, {"hop": 1}, "limit of 1,000 frames a second"),
        ({}, {"estimator": "crepe_small", "estimator_args": {"hop": 1}}, "frames a second"),
        ({}, {"estimator_args": {"bins": 10**7}}, "far larger network"),
        ({}, {"sample_rate": 44101}, "no simple ratio"),
        ({}, {"separator_args": {"lstm_size": 9000}}, "far larger network"),
        ({}, {"estimator_args": {"bins": 50_000}}, "far larger network"),
        ({}, {"separator": "resunet_small", "separator_args": {"blocks": 3000}}, "far larger"),
        ({}, {"separator_args": {"widths": json.loads("[" * 99 + "]" * 99)}}, "cannot be built"),
    ],
)
def test_edited_metadata_is_refused(path, changes, model_changes, cause):
    stored = header(path) | changes
    stored["model"] |= model_changes
    edited = path.with_name("edited.safetensors")
    save_file(load_file(path), edited, {"majl": json.dumps(stored)})
    with pytest.raises(MajlError, match=f"edited.safetensors: .*{cause}"):
        load_model(edited)


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-100], lambda data: data[:-1] + bytes([data[-1] ^ 1])],
    ids=["empty", "cut", "one bit"],
)
def test_a_damaged_file_is_refused(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(MajlError, match=r"model\.safetensors: damaged"):
        load_model(path)


@pytest.mark.parametrize("save", [save_file, torch.save])
def test_a_foreign_file_is_refused(path, save):
    save({"weight": torch.ones(1)}, path)
    with pytest.raises(MajlError, match="not a MAJL model file"):
        load_model(path)


def test_metadata_that_is_nested_without_end_is_refused(path):
    save_file({}, path, {"majl": "[" * 100_000})
    with pytest.raises(MajlError, match="damaged"):
        load_model(path)

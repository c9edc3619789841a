import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import tone, write_audio, write_text

from majl_plugins import PitchCurve, PitchGrid
from majl_plugins.cli.main import main
from majl_plugins.core.pitch_curve import hz_to_midi, midi_to_hz
from majl_plugins.data.splits import plant_errors
from majl_plugins.tools.audit import report
from majl_plugins.tools.audit.findings import Findings, doubted_stretches, whole_file_problem

TIMES = np.arange(300) / 50
KEYS = np.repeat([0, 57, 60, 62, 0, 64, 59, 65, 62, 0, 55, 61], 25)
CURVE = PitchCurve(TIMES, midi_to_hz(KEYS))


def test_planted_errors_are_the_share_asked_for_and_change_nothing_else():
    times = np.arange(15000) / 50
    curve = PitchCurve(times, 200 + 50 * np.sin(times))
    spoilt, errors = plant_errors(curve, 0.2, "name")
    inside = np.any([(times >= e.start) & (times < e.end) for e in errors], 0)
    assert inside.mean() == pytest.approx(0.2, abs=0.006)
    assert np.array_equal(spoilt.frequencies != curve.frequencies, inside)
    for error in errors:
        ratio = (spoilt.frequencies / curve.frequencies)[int(error.start * 50) + 5]
        assert (ratio in (0.5, 2)) == (error.kind == "octave")
    assert errors == plant_errors(curve, 0.2, "name")[1] != plant_errors(curve, 0.2, "other")[1]


def test_a_run_of_wrong_labels_is_doubted_and_scattered_ones_are_not():
    import torch

    grid, labels = PitchGrid(), np.full(300, 220.0)
    activations = 0.9 * grid.targets(torch.from_numpy(labels).float())
    labels[100:150], labels[220:270], labels[5:70:10] = 440, 0, 300
    found = doubted_stretches(grid, activations, labels, 0.02)
    assert [item.kind for item in found] == ["octave", "voicing"]
    assert np.array([item[:3] for item in found]) == pytest.approx(
        np.array([[2, 3, 0.8], [4.4, 5.4, 0.8]])
    )


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"times": TIMES + 0.2}, "0.20 s late"),
        ({"times": TIMES - 1}, "1.00 s early"),
        ({"times": TIMES * 1000}, "multiply them by 0.001"),
        ({"times": TIMES / 2}, "multiply them by 2"),
        ({"frequencies": hz_to_midi(CURVE.frequencies)}, "MIDI numbers, not Hz"),
        ({"frequencies": CURVE.frequencies / 2}, "12.0 semitones low"),
        ({"frequencies": midi_to_hz(40 + np.arange(300) % 11)}, "do not fit this audio"),
    ],
)
def test_whole_files_are_diagnosed(changes, problem):
    assert problem in whole_file_problem(replace(CURVE, **changes), CURVE)


def test_a_file_with_one_bad_stretch_is_not_flagged_whole():
    assert whole_file_problem(plant_errors(CURVE, 0.25, "a")[0], CURVE) is None


def test_the_command_ranks_draws_and_keeps_an_earlier_audit(tmp_path, capsys):
    hz = np.repeat(CURVE.frequencies, 320)
    audio = tone(np.maximum(hz, 1), 6, vibrato=0.2) * (hz > 0)
    octave = CURVE.frequencies * np.where((TIMES >= 2.5) & (TIMES < 4), 2, 1)
    labels = {"good": CURVE.frequencies, "$bad^": octave, "midi": KEYS, "broken": None}
    for name, values in labels.items():
        write_audio(tmp_path / "songs" / name / "vocals.wav", audio)
        rows = (
            "0,1\n1,x"
            if values is None
            else "\n".join(f"{t},{v}" for t, v in zip(TIMES, values, strict=True))
        )
        write_text(tmp_path / "songs" / name / "pitch.csv", rows)
    words = ["audit", "custom", str(tmp_path / "songs"), "-o", str(tmp_path / "audit")]
    assert main(words) == 0
    found = json.loads((tmp_path / "audit/audit.json").read_text())
    problems = {item["track"]: item["problem"] for item in found["files"]}
    assert problems.keys() == {"midi", "broken"}
    assert "MIDI numbers" in problems["midi"] and "pitch.csv, line 2" in problems["broken"]
    (stretch,) = found["stretches"]
    assert (stretch["track"], stretch["kind"]) == ("$bad^", "octave")
    assert (stretch["start"], stretch["end"]) == pytest.approx((2.5, 4), abs=0.1)
    assert (tmp_path / "audit" / stretch["picture"]).read_bytes().startswith(b"\x89PNG")
    assert main(words) == 1 and "--overwrite" in capsys.readouterr().err
    assert main([*words, "--overwrite", "--top", "0"]) == 0
    assert [path.name for path in (tmp_path / "audit").glob("[!.]*")] == ["audit.json"]


def test_an_audit_replaces_and_removes_only_its_own_pictures(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("a\x1b[2J\nb", "c"):
        write_audio(tmp_path / "songs" / name / "vocals.wav", tone(220, 1))
        write_text(tmp_path / "songs" / name / "pitch.csv", "0,220\n1,220\n")
    monkeypatch.setattr(report, "audit_track", lambda *_: Findings("is wrong", [], CURVE, CURVE))
    folder, words = tmp_path / "out", ["audit", "custom", str(tmp_path / "songs"), "-o", "~/out"]
    for name in ("file_001.png", "stretch_007.png"):
        write_text(folder / name, "mine")
    assert main(words) == 0 and "  a\\x1b[2J\\nb: is wrong\n" in capsys.readouterr().out
    found = json.loads((folder / "audit.json").read_text())
    assert [item["picture"] for item in found["files"]] == ["file_001.png", "file_002.png"]

    (folder / "file_002.png").write_bytes((folder / "file_002.png").read_bytes() + b"!")
    assert main([*words, "--overwrite", "--top", "0"]) == 0
    kept = ["audit.json", "file_001.old1.png", "file_002.png", "stretch_007.png"]
    assert sorted(path.name for path in folder.glob("[!.]*")) == kept
    assert (folder / "file_001.old1.png").read_text() == "mine"

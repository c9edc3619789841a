import json

from majl_plugins.cli.main import main


def test_pyin_on_the_raw_mixture(mir1k, tmp_path, capsys):
    swaps = ["--separator", "identity", "--estimator", "pyin"]
    assert main(["evaluate", "mir1k", str(mir1k), *swaps, "-o", str(tmp_path / "scores.json")]) == 0
    summary = json.loads((tmp_path / "scores.json").read_text())["summary"]
    assert summary["rpa"] > 95 and abs(summary["gnsdr"]) < 1e-3
    assert f"RPA {summary['rpa']:.2f}%" in capsys.readouterr().out


def test_bss_eval_is_reported_under_its_own_name(mir1k, capsys):
    assert main(["evaluate", "mir1k", str(mir1k), "--split", "all"]) == 0
    line = capsys.readouterr().out
    assert line.startswith("6 clips: SDR") and "BSS SDR" in line


def test_an_untrained_network_is_not_scored(mir1k, capsys):
    assert main(["evaluate", "mir1k", str(mir1k), "--estimator", "crepe_small"]) == 1
    assert "needs training" in capsys.readouterr().err

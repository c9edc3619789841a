import json

import numpy as np
import pytest
from helpers import write_text
from scipy.stats import ttest_1samp

from majl_plugins.cli.main import main
from majl_plugins.evaluation.comparison import compare

ORIGIN = {"dataset": "mir1k", "split": "test", "protocol": {"revision": 1, "stems": "mono"}}


@pytest.fixture
def scores(tmp_path):
    """Ten clips to a singer, and five to a song."""

    def write(name, values, key="sdr", **origin):
        clips = [
            {"name": f"c{n}", "singer": f"s{n // 10}", "song": f"t{n // 5}", "seconds": 1 + n % 2}
            | {key: float(value)}
            for n, value in enumerate(values)
        ]
        return write_text(tmp_path / f"{name}.json", json.dumps(ORIGIN | origin | {"clips": clips}))

    return write


def test_the_interval_is_that_of_the_singers_paired_gains(scores):
    rng = np.random.default_rng(0)
    baseline, gains = rng.normal(8, 5, 200), rng.normal(1, 0.5, 20)
    files = scores("a", baseline), scores("b", baseline + gains.repeat(10))
    (found,), unit, groups = compare(files)
    assert (unit, groups, found.clips) == ("singer", 20, 200)
    assert found.value - found.baseline == pytest.approx(gains.mean())
    expected = ttest_1samp(gains, 0).confidence_interval()
    assert found.interval == pytest.approx(tuple(expected), abs=0.025)
    by_clip = compare(files, "clip").differences[0].interval
    assert np.ptp(by_clip) == pytest.approx(np.ptp(found.interval) / 3.5, rel=0.15)


@pytest.mark.parametrize(
    ("key", "name", "value"), [("nsdr/bass", "gnsdr/bass", 14 / 4), ("bss_sdr", "bss_sdr", 2)]
)
def test_each_score_is_summed_up_in_its_own_way(scores, key, name, value):
    (found,), unit, _ = compare([scores("a", [0, 0, 0], key), scores("b", [1, 2, 9], key)])
    assert (found.score, found.value, found.interval, unit) == (name, value, None, "song")


def test_the_three_formats_keep_names_as_text(scores, capsys):
    files = [str(scores("a", [2] * 30)), str(scores("b_&|\x1b", [1.5] * 30))]
    rows = {
        "text": "sdr    b_&|\\x1b  30     2.00  1.50   -0.50       [-0.50, -0.50]",
        "markdown": r"| sdr | b_&\|\\x1b | 30 | 2.00 | 1.50 | -0.50 | [-0.50, -0.50] |",
        "latex": r"sdr & b\_\&\textbar{}\textbackslash{}x1b & 30 & 2.00 & 1.50 & $-$0.50 & {[}$-$0",
    }
    for kind, row in rows.items():
        assert main(["compare", *files, "--format", kind]) == 0
        printed = capsys.readouterr().out
        assert f"\n{row}" in printed and printed.endswith("over 6 songs.\n")


@pytest.mark.parametrize(
    ("count", "changes", "message"),
    [
        (4, {"protocol": {"stems": "full"}}, "different protocols: stems is 'mono' in one"),
        (4, {"split": "valid"}, "different protocols: split"),
        (3, {}, "clips are in only one of"),
        (4, {"key": "rpa"}, "no such score in common"),
        (4, {"format_version": 9}, "format version 9 is newer"),
        (4, {"protocol": 3}, "b.json: not a score file"),
    ],
)
def test_files_that_do_not_compare_are_refused(scores, capsys, count, changes, message):
    assert (
        main(["compare", str(scores("a", [1] * 4)), str(scores("b", [1] * count, **changes))]) == 1
    )
    assert message in capsys.readouterr().err


def test_an_older_file_opens_and_borrows_its_singers(scores, tmp_path, caplog):
    clips = [{"name": f"c{n}", "seconds": 1 + n % 2, "sdr": 1} for n in reversed(range(50))]
    old = write_text(tmp_path / "old.json", json.dumps({"summary": {}, "clips": clips, "note": ""}))
    (found,), unit, groups = compare([old, scores("new", [3] * 50)])
    assert (found.interval, unit, groups) == ((2, 2), "singer", 5)
    assert "old.json: records no protocol" in caplog.text

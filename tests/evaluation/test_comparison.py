import json

import numpy as np
import pytest
from helpers import QUICK, tone, write_audio, write_text
from scipy.stats import ttest_1samp

from majl_plugins import evaluate, train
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
        "markdown": r"| sdr | b\_&amp;\|\\x1b | 30 | 2.00 | 1.50 | -0.50 | [-0.50, -0.50] |",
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


def test_a_tag_in_a_name_is_text_in_markdown(scores, capsys):
    files = [str(scores(name, [1] * 4)) for name in ("<img src=x>", "[a](b) _c_")]
    assert main(["compare", *files, "--format", "markdown"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("&lt;img src=x&gt;") == 2 and r"[a]\(b) \_c\_" in printed


def of_sources(path, figures, **more):
    """A score file of three songs, as a model of one target or of several writes it."""
    named = len(figures) > 1
    clips = [
        {"name": f"{song} ({source})" if named else song, "song": song, "seconds": 1}
        | {f"{key}/{source}" if named else key: sdr for key in ("sdr", "model_labelled_rpa")}
        for song in "abc"
        for source, sdr in figures.items()
    ]
    protocol = {"protocol": {"targets": {source: [] for source in figures}}, "clips": clips}
    return write_text(path, json.dumps(ORIGIN | protocol | more))


def test_runs_are_compared_by_their_last_stage_on_the_sources_that_they_share(tmp_path, capsys):
    of_sources(tmp_path / "one/stage1/scores.json", {"bass": 1})
    of_sources(tmp_path / "one/stage2/scores.json", {"bass": 2}, dataset_args={})
    three = {"vocals": 9, "bass": 5, "drums": 7}
    of_sources(tmp_path / "three/stage1/scores.json", three, dataset_args={"split": "singer"})
    assert main(["compare", str(tmp_path / "one"), str(tmp_path / "three"), "--scores", "sdr"]) == 0
    (row,) = capsys.readouterr().out.splitlines()[1:-2]
    assert row.split()[:6] == ["sdr/bass", "three", "3", "2.00", "5.00", "+3.00"]
    other = of_sources(tmp_path / "violin.json", {"violin": 1})
    assert main(["compare", str(tmp_path / "three"), str(other)]) == 1
    assert "no source in common" in capsys.readouterr().err


def test_an_earlier_releases_run_takes_its_protocol_from_its_record(tmp_path, caplog):
    clips = [{"name": song, "seconds": 1, "sdr": 2} for song in "abc"]
    write_text(tmp_path / "old/stage1/scores.json", json.dumps({"training": {}, "clips": clips}))
    settings = {"dataset": "mir1k", "dataset_args": None, "targets": "bass"}
    write_text(tmp_path / "old/run.json", json.dumps({"settings": settings}))
    new = of_sources(tmp_path / "new.json", {"vocals": 9, "bass": 5})
    (found,) = compare([tmp_path / "old", new]).differences
    assert (found.score, found.value) == ("sdr/bass", 5) and "no protocol" not in caplog.text


def test_clips_that_trained_either_model_and_other_labellers_scores_are_left_out(tmp_path):
    first = of_sources(tmp_path / "a.json", {"bass": 1}, labellers={"bass": "pyin"})
    second = of_sources(tmp_path / "b.json", {"bass": 2}, labellers={"bass": "bass"}, trained=["c"])
    content = json.loads(second.read_text())
    write_text(second, json.dumps(content | {"clips": content["clips"][:2]}))
    assert [(d.score, d.clips) for d in compare([first, second]).differences] == [("sdr", 2)]


def test_real_runs_of_one_target_and_of_two_compare_with_evaluate(tmp_path, caplog):
    for number, song in enumerate(("train/a", "valid/b", "test/c")):
        for name, hz in (("vocals", 220), ("drums", 900), ("other", 500)):
            write_audio(tmp_path / f"data/{song}/{name}.wav", tone(hz * 1.2**number, 1))
    settings = QUICK | {"dataset": "custom", "data_folder": tmp_path / "data", "max_steps": 1}
    one, two = (
        train("majl.yaml", **settings, targets=targets, output_folder=tmp_path / name)["stage1"]
        for name, targets in (("one", ["drums"]), ("two", ["other", "drums"]))
    )
    again = evaluate("custom", tmp_path / "data", tmp_path / "one")
    paths = [tmp_path / "one", tmp_path / "two", write_text(tmp_path / "a.json", json.dumps(again))]
    first, second = compare(paths, scores=["sdr"]).differences
    assert (first.score, first.baseline, first.value) == ("sdr/drums", one["sdr"], two["sdr/drums"])
    assert second.value == pytest.approx(one["sdr"], abs=0.01) and "protocol" not in caplog.text
    assert evaluate("custom", tmp_path / "data", tmp_path / "one", split="all")["trained"] == ["a"]

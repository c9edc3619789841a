import numpy as np
import pytest
from helpers import write_text
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import MajlError, PitchCurve
from majl_plugins.labels.pitch_table import format_pitch_table, read_pitch_table, read_pv
from majl_plugins.storage.text import MAX_BYTES

ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
NEWLINES = st.sampled_from(["\n", "\r\n", "\r", "\n\n"])
DIALECTS = st.sampled_from(
    [(",", "."), (", ", "."), *((d, p) for d in ("\t", ";", " ", "   ") for p in ".,")]
)
PITCHES = st.lists(
    st.just(0.0) | st.integers(11000, 99999).map(lambda n: n / 100), min_size=3, max_size=12
)


@given(PITCHES, ENCODINGS, NEWLINES, DIALECTS, st.booleans(), st.booleans())
def test_tables_as_people_save_them(
    tmp_path_factory, hz, encoding, newline, dialect, header, ragged
):
    delimiter, point = dialect
    rows = [["time", "fréquence"]] * header
    for index, value in enumerate(hz):
        rows.append([f"{index / 100:.2f}", f"{value:.2f}", *["x"] * (ragged and index % 2)])
    path = tmp_path_factory.mktemp("table") / "f0.csv"
    text = "".join(delimiter.join(row).replace(".", point) + newline for row in rows)
    path.write_bytes(text.encode(encoding))
    curve = read_pitch_table(path)
    assert curve.frequencies.tolist() == hz
    assert curve.times == pytest.approx(np.arange(len(hz)) / 100)


@given(ENCODINGS, NEWLINES, st.sampled_from(".,"), st.sampled_from(["", "pitch"]))
def test_pv_files_as_people_save_them(tmp_path_factory, encoding, newline, point, header):
    path = tmp_path_factory.mktemp("table") / "clip.pv"
    lines = [header] * bool(header) + ["0 ", f"69{point}0 ", f"57{point}0 "]
    path.write_bytes(newline.join(lines).encode(encoding))
    curve = read_pv(path, 0.02, 0.02, expected=lambda: 3)
    assert curve.times == pytest.approx([0.02, 0.04, 0.06])
    assert curve.frequencies == pytest.approx([0, 440, 220])


@given(st.binary(max_size=60) | st.text('0123456789.,;\t -e\n"x', max_size=60).map(str.encode))
def test_any_bytes_give_labels_or_a_message(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("table") / "f0.csv"
    path.write_bytes(content)
    for read in (read_pitch_table, lambda path: read_pv(path, 0, 1)):
        try:
            assert (np.diff(read(path).times) > 0).all()
        except MajlError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("60\nabc\n60", 2),
        ("abc\n60\n60", 1),
        ("60\n60\nnan", 3),
        ("60\n-3", 2),
        ("60\n440", 2),
        ("60 61", 1),
        ("60\n6_1", 2),
        ("60\n\n60", 2),
    ],
)
def test_a_bad_pv_line_is_named(tmp_path, text, line):
    with pytest.raises(MajlError, match=f"clip.pv, line {line}:"):
        read_pv(write_text(tmp_path / "clip.pv", text), 0.02, 0.02, expected=lambda: 3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,100\n0.01,high", "line 2: expected seconds and Hz"),
        ("0,100\n0.02,100\n0.01,100", "line 3: expected times in order"),
        ("0,00,220,5\n0,01,220,5", "line 1: without a header"),
        ("220.5\n221.0", "line 1: expected seconds and Hz"),
        ("0,\n0.01,", "line 1: expected seconds and Hz"),
        ("time,frequency\n", "holds no pitch labels"),
    ],
)
def test_a_bad_table_is_explained(tmp_path, text, cause):
    with pytest.raises(MajlError, match=cause):
        read_pitch_table(write_text(tmp_path / "f0.csv", text))


def test_skipped_rows_are_unvoiced_and_never_bridged(tmp_path):
    curve = read_pitch_table(
        write_text(tmp_path / "f0.csv", "0.02,100\n0.03,100\n0.06,200\n0.07,200")
    )
    assert curve.times == pytest.approx(np.arange(8) / 100)
    assert curve.frequencies.tolist() == [0, 0, 100, 100, 0, 0, 200, 200]


def test_a_header_names_the_order_and_units(tmp_path):
    curve = read_pitch_table(
        write_text(tmp_path / "f0.csv", ",midi,time (ms)\n0,69,0\n1,,10\n2,57,20")
    )
    assert curve.times == pytest.approx([0, 0.01, 0.02])
    assert curve.frequencies == pytest.approx([440, 0, 220])


def test_our_own_table():
    curve = PitchCurve(np.array([0, 0.02]), np.array([0, 220.5]), np.array([0.1, 0.9]))
    assert (
        format_pitch_table(curve)
        == "time,frequency,confidence\n0.000000,0.000,0.1000\n0.020000,220.500,0.9000\n"
    )


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "f0.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(MajlError, match="limit"):
        read_pitch_table(tmp_path / "f0.csv")

"""Label tables as other programs export them."""

import numpy as np
import pytest
from helpers import write_text
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import MajlError
from majl_plugins.labels.note_table import read_note_table
from majl_plugins.labels.pitch_table import read_pitch_table

TIER = 'File type = "ooTextFile"\nObject class = "PitchTier"\n\n'
POINT = "points [{}]:\n    number = {} \n    value = {} \n"
# Each says: unvoiced at 0 s, 220 Hz at 10 ms, 440 Hz at 20 ms.
CURVES = {
    "CREPE": "time,frequency,confidence\n0.000,99.0,0.03\n0.010,220,0.5\n0.020,440,0.9",
    "a third column that changes nothing": "0,0,0.03\n0.01,220,0.2\n0.02,440,0.9",
    "TONAS, with names": "time energy f0_raw f0\n0 1e-5 99 0\n0.01 0.02 110 220\n0.02 0.03 440 440",
    "PESTO": "time,frequency,confidence,volume\n0,99,0.1,1\n10,220,0.9,1\n20,440,0.9,1",
    "pYIN": "times,f0,voiced_flag,voiced_prob\n0,99,False,0.9\n0.01,220,True,0.1\n0.02,440,True,1",
    "percent": "t;F0 [Hz];Confidence (%)\n0;99;3\n0,01;220;80\n0,02;440;100",
    "unvoiced flag": "time f0 uv\n0 99 1\n0.01 220 0\n0.02 440 0",
    "v/uv": "time,f0,V/UV\n0,99,0\n0.01,220,1\n0.02,440,1",
    "milliseconds, no header": "0,0\n10,220\n20,440",
    "a repeated row": "0,0\n0.01,220\n0.01,220\n0.02,440",
    "a repeated time": "0,0\n0.01,220\n0.02,440\n0.02,441",
    "MAJL": "time,frequency,confidence\n0.000000,0.000,0.1000\n0.01,220,0.3\n0.02,440,0.4",
    "NumPy": "# made today\n# time,midi\n0\t0\n0.01\t57\n0.02\t69",
    "prose": "# the pitch over time, roughly\n0 0\n0.01 220\n0.02 440",
    "two units": "time,note,frequency\n0,0,0\n0.01,57,220\n0.02,70,440",
    "two clocks": "frame,time_ms,pitch_hz\n0,0,0\n1,10,220\n2,20,440",
    "smoothed too": "time,f0_smooth,f0\n0,1,0\n0.01,2,220\n0.02,3,440",
    "note names": "time,note\n0,\n0.01,A3\n0.02,A4",
    "kHz": "Time (s) Pitch (kHz)\n0 0\n0.01 0.22\n0.02 0.44",
    "Excel": "Time (s),Pitch (Hz)\n0,#N/A\n0.01,220\n0.02,440",
    "units below": "Zeit;Tonhöhe\n[ms];[Hz]\n0;#NV\n10;220\n20;440",
    "pandas": ",0,1\n0,0.0,\n1,0.01,220\n2,0.02,440",
    "R": '"time" "f0"\n"1" 0 NA\n"2" 0.01 220\n"3" 0.02 440',
    "Sonic Annotator": '"my song.wav",0.010000000,220\n,0.020000000,440',
    "Sonic Visualiser": "TIME,VALUE,LABEL\n0.01,220,\n0.02,440,a",
    "Audacity points": "0.01\t0.01\t220\n\\\t100\t200\n0.02\t0.02\t440",
    # 550 ln(1 + f / 550)
    "Praat mel": "Time_s   F0_mel\n0   --undefined--\n0.01   185.05973\n0.02   323.28267",
    "semitones": "time,f0 (semitones re 440 Hz)\n0,nan\n0.01,-12\n0.02,0",
    "Praat long": f"{TIER}xmin = 0 \nxmax = 1 \npoints: size = 2 \n"
    + POINT.format(1, 0.01, 220)
    + POINT.format(2, 0.02, 440),
    "Praat short": f"{TIER}0\n1\n2\n0.01\n220\n0.02\n440\n",
    "Praat sheet": '"ooTextFile"\n"PitchTier"\n0 1 2\n0.01\t220\n0.02\t440\n',
    "Praat Pitch": TIER.replace("PitchTier", "Pitch 1")
    + "0 1 3 0.01 0 600 2  1 2 900 0.4 99 0.3  1 1 220 0.9  1 2 440 0.9 0 0".replace(" ", "\n"),
}
# Each says: A3 from 1 to 1.5 s, A4 from 2 to 2.25 s.
NOTES = {
    "Audacity": "1.000000\t1.500000\t220\n2.000000\t2.250000\t440",
    "Audacity names": "1\t1.5\tA3\n2\t2.25\tA4",
    "Tony": "1.0,220,0.5,0.8,\n2.0,440,0.25,0.8,",
    "Sonic Visualiser": "TIME,VALUE,DURATION,LEVEL,LABEL\n1,57,0.5,0.8,\n2,69,0.25,0.8,",
    "Sonic Visualiser, bare": "1,57,0.5,0.8,\n2,69,0.25,0.8,",
    "Sonic Annotator": '"a.wav",1.0,0.5,220\n,2.0,0.25,440',
    "Basic Pitch": "start_time_s,end_time_s,pitch_midi,velocity,pitch_bend\n"
    "1,1.5,57,80,1,1,2\n2,2.25,69,90,0",
    "NumPy": "# onset,offset,velocity,note\n1,1.5,80,57\n2,2.25,90,69",
    "an id": "note_id,onset,duration,pitch\n1,1,0.5,57\n2,2,0.25,69",
    "ms and Hz": "onset_ms,length,frequency\n1000,500,220\n2000,250,440",
    "beats too": "start_beat,end_beat,start,end,note_name,note\n2,3,1,1.5,A3,57\n4,5,2,2.25,A4,69",
}


@pytest.mark.parametrize("source", CURVES)
def test_a_curve_is_the_same_from_any_program(tmp_path, source):
    curve = read_pitch_table(write_text(tmp_path / "a.txt", CURVES[source]))
    assert curve.times == pytest.approx([0, 0.01, 0.02])
    assert curve.frequencies == pytest.approx([0, 220, 440])


@pytest.mark.parametrize("source", NOTES)
def test_notes_are_the_same_from_any_program_and_stand_in_for_a_curve(tmp_path, source):
    path = write_text(tmp_path / "a.txt", NOTES[source])
    assert np.array(read_note_table(path))[:, :3] == pytest.approx(
        np.array([(1, 1.5, 57), (2, 2.25, 69)])
    )
    hz = read_pitch_table(path).at(np.array([0.9, 1.1, 1.4, 1.7, 2.2]))
    assert hz == pytest.approx([0, 220, 220, 0, 440])


def rows(pattern, count=20):
    return "".join(pattern.format(n=n, t=n / 100, samples=256 * n) + "\n" for n in range(count))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Time_s   F0_semitones\n0.01   95.3", "'F0_semitones' is in semitones"),
        ("Time_s   F0_ERB\n0.01   6.3", "is in erb"),
        ("time,pitch_cents\n0.01,5700", "is in cents"),
        ("time,mel\n0.01,300", "is in mel"),
        ("FRAME,VALUE\n0,220\n256,220", "is in frame"),
        (rows("{t},57.2"), "could be MIDI numbers or Hz. Name that column"),
        ("# Pitch as MIDI numbers\n0,0\n0.01,57\n0.02,69", "could be MIDI numbers or Hz"),
        ("0,99,0.03\n0.01,220,0.8\n0.02,440,0.9", "column 2 and column 3 could mean several"),
        ("0,99,0.1\n10,220,0.9\n20,440,0.9", "column 2 and column 3 could mean several"),
        (rows("{t},220,330"), "column 2 and column 3 could mean several"),
        (rows("{t},220\n{t},330"), "line 2: many times have several pitches"),
        ("time,pitch\n0,57\n0.01,58", "could be MIDI numbers or Hz"),
        ("time,frequency,confidence\n0,57,1\n10,57,1\n20,57,1", "could be MIDI numbers or Hz"),
        ("0.5\t1\t98.5\n1.5\t2\t110.2", "could be MIDI numbers or Hz"),
        (rows("{n},220"), "milliseconds, frames or samples"),
        (rows("{samples},220"), "milliseconds, frames or samples"),
        ("time,midi\n0,60\n0.01,440", "line 3: expected audible pitches in MIDI"),
        ("time,frequency1,frequency2\n0,220,330", "both 'frequency1' and 'frequency2'"),
        ("about 0,220\n0.01,220", "line 1: expected seconds and Hz"),
        ("time,volume\n0,220", "names no pitch"),
        ("time,f0,confidence\n0,220,0.9\n0.01,220,high", "line 3: expected 'confidence'"),
        ("time,f0,confidence\n0,0,0\n0.01,220,0.02", "on another scale"),
        ('"a.wav",0,220\n"b.wav",0,220', "several files"),
        ("0.5\t1\tverse\n1.5\t2\tchorus", "line 1: expected onset, offset and pitch"),
        ("onset,offset,note\n0,1,60\n0,1,64", "sound together"),
        ('File type = "ooTextFile"\nObject class = "TextGrid"', "a Praat 'TextGrid'"),
        (f"{TIER}0\n1\n9\n0.01\n220\n0.02", "cut off: it has 1 of its 9 values"),
        ("# All times are in centiseconds\n0 0\n1 220", "in centiseconds.*Name the columns"),
        ("PK\x03\x04", "Save it as CSV"),
        ("0,220\n0.00001,220\n0.00002,220\n9000,220", "limit of 5,000,000 frames"),
        ("onset_s,offset_s,note\n0,1e12,60", "limit of 24 hours"),
    ],
    ids=lambda value: value[:30],
)
def test_an_open_meaning_is_refused(tmp_path, text, cause):
    with pytest.raises(MajlError, match=f"a.csv.*{cause}"):
        read_pitch_table(write_text(tmp_path / "a.csv", text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,frequency\n0,220\n0.01,220", "so it is a pitch curve"),
        ("onset,offset,note\n1000,1500,60", "milliseconds, frames or samples"),
        ("time,amplitude,f0\n0,0.1,220", "so it is a pitch curve"),
        ("start_tick,end_tick,note\n0,480,60", "is in tick"),
        ("0,5,1,25,62\n2,5,3,25,62", "audible pitches"),
    ],
)
def test_notes_with_an_open_meaning_are_refused(tmp_path, text, cause):
    with pytest.raises(MajlError, match=cause):
        read_note_table(write_text(tmp_path / "a.csv", text))


@pytest.mark.parametrize("step", [0.0029, 0.0116, 0.1])
@pytest.mark.parametrize("loudest", [0.002, 0.9, 9000])
@pytest.mark.parametrize("lists_rests", [True, False])
def test_a_column_of_energy_is_no_duration_and_no_pitch(tmp_path, step, loudest, lists_rests):
    """TONAS has time, energy, and the pitch before and after its correction."""
    frames = [(0.2 + n * step, loudest * (n % 7 + 1) / 7, 220 * (n % 20 > 4)) for n in range(60)]
    lines = [f"{t:.3f}  {level:.8f}  {hz}  {hz}" for t, level, hz in frames if hz or lists_rests]
    path = write_text(tmp_path / "a.txt", "\n".join(lines))
    with pytest.raises(MajlError, match=r"line 1: without a header, .* Name the columns"):
        read_pitch_table(path)
    with pytest.raises(MajlError):
        read_note_table(path)


def test_spans_honour_their_confidence_too(tmp_path):
    path = write_text(tmp_path / "a.csv", "start,end,f0,confidence\n0,1,99,0.1\n1,2,220,0.9")
    assert read_pitch_table(path).at(np.array([0.5, 1.5])) == pytest.approx([0, 220])


def test_a_dataset_that_defines_the_unit_may_hold_a_bass(tmp_path):
    path = write_text(tmp_path / "a.csv", rows("{t},55"))
    assert set(read_pitch_table(path, "Hz").frequencies) == {55}


def test_the_log_says_how_a_table_was_read(tmp_path, caplog):
    read_pitch_table(write_text(tmp_path / "plain.csv", rows("{t},220")))
    assert not caplog.text
    read_pitch_table(write_text(tmp_path / "a.csv", CURVES["PESTO"]))
    assert "'time' in ms" in caplog.text and "where 'confidence' is below 0.5" in caplog.text


@given(
    st.lists(st.integers(40, 90), min_size=1, max_size=6),
    st.sampled_from([("onset", 1), ("Start (ms)", 1000), ("note_start_sec", 1)]),
    st.sampled_from([("offset_s", 1, 1), ("End [ms]", 1000, 1), ("Duration (s)", 1, 0)]),
    st.sampled_from(["MidiPitch", "note", "f0", "Pitch (Hz)"]),
    st.permutations(range(5)),
    st.sampled_from(",;\t"),
    st.sampled_from(["", "# "]),
)
def test_the_header_decides_in_any_order(
    tmp_path_factory, keys, start, end, pitch, order, delimiter, mark
):
    if start[0] == "onset" and end[1] == 1000:
        start = "onset_s", 1
    table = [["id", "velocity", start[0], end[0], pitch]]
    for n, key in enumerate(keys):
        value = 440 * 2 ** ((key - 69) / 12) if pitch in ("f0", "Pitch (Hz)") else key
        table.append([n, 64, n * start[1], (n * end[2] + 0.5) * end[1], value])
    text = mark + "\n".join(delimiter.join(str(row[i]) for i in order) for row in table)
    notes = read_note_table(write_text(tmp_path_factory.mktemp("notes") / "a.csv", text))
    expected = [(n, n + 0.5, key) for n, key in enumerate(keys)]
    assert np.array(notes)[:, :3] == pytest.approx(np.array(expected))


@given(
    st.sampled_from([*CURVES.values(), *NOTES.values()]),
    st.integers(0, 300),
    st.integers(0, 8),
    st.sampled_from(["", ",", "\n", '"', "-", "1e308", "nan", "inf", "\t", "#", "\0"]),
)
def test_a_damaged_export_gives_sound_labels_or_one_line(tmp_path_factory, text, at, cut, junk):
    at %= len(text)
    path = write_text(tmp_path_factory.mktemp("table") / "a", text[:at] + junk + text[at + cut :])
    try:
        curve = read_pitch_table(path)
        assert (np.diff(curve.times) > 0).all() and np.isfinite(curve.frequencies).all()
        assert all(0 <= note.onset < note.offset for note in read_note_table(path))
    except MajlError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)

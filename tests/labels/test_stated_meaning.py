"""A table is read as its header and its cells say, or refused with the line and the cause."""

import csv
import io

import numpy as np
import pytest
from helpers import write_text
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import MajlError, Note
from majl_plugins.labels.note_table import format_note_table, read_note_parts, read_note_table
from majl_plugins.labels.pitch_table import holds_labels, read_pitch_table


@pytest.fixture
def curve(tmp_path):
    return lambda text: read_pitch_table(write_text(tmp_path / "a.csv", text))


@pytest.fixture
def notes(tmp_path):
    return lambda text: np.array(read_note_table(write_text(tmp_path / "a.csv", text)))[:, :3]


NEGATED = """unvoiced_probability; not_voiced; NotVoiced; nonvoiced; non-voiced; isUnvoiced;
    isunvoiced; p_unvoiced; prob (unvoiced); un-voiced; voiceless; !voiced; ~voiced; 1-confidence;
    1 - voicing; one_minus_confidence; is_silent; silence_prob; is_rest; no_pitch; no voice;
    aperiodicity; uncertainty; low_confidence; unvoiced (yes/no);
    noise_probability;
    nicht stimmhaft; non voisé; inverse_confidence; no_vocal_probability; unvoicing;
    UNVOICEDPROB; unvoicedness; f0_missing; pitch_not_detected; voice_off; is_noise; inactive"""
PLAIN = """voiced; not_unvoiced; voiced/unvoiced; voiced (yes/no); voiced or not; has_pitch;
    voiced_prob; confidence (0-1);
    note_confidence; not_silent; isvoiced; voicedprob; f0_valid;
    voiced (true/false)"""


@pytest.mark.parametrize(
    ("names", "off", "on"), [(NEGATED, 1, 0), (PLAIN, 0, 1)], ids=["not", "is"]
)
def test_the_sung_frames_are_the_voiced_ones(curve, names, off, on):
    for name in map(str.strip, names.split(";")):
        text = f'time,f0,"{name}"\n0,200,{off}\n0.01,220,{on}\n0.02,221,{on}'
        assert curve(text).frequencies.tolist() == [0, 220, 221], name


@pytest.mark.parametrize(
    "text",
    [
        "time,f0,not_voiced\n0,200,TRUE\n0.01,220,FALSE",
        "time,f0,Unvoiced (%)\n0,200,97\n0.01,220,2",
        "time,f0,voiced_prob,unvoiced_prob\n0,200,0.1,0.9\n0.01,220,0.9,0.1",
        "time,f0 (Hz; 0 = unvoiced),onset_probability\n0,0,0.9\n0.01,220,0.1",
        'time,f0,remark\n0,0,"breath,\n\n# then ""la"""\n0.01,220,',
        '"time\n(ms)","a\nremark",f0\n0,"1\n2",0\n10,,220',
        "time,f0,pause_duration\n0,0,0\n0.01,220,0.8",
        "time,note\n0,rest\n0.01,a3",
        "time,F0semitoneFrom27.5Hz\n0,0\n0.01,36",
        "time,pitch (cents re 440 Hz)\n0,\n0.01,-1200",
        "time,freqkhz\n0,0\n0.01,0.22",
        "time,f0 (smoothed)\n0,0\n0.01,220",
        "EST_File Track\nDataType ascii\nNumFrames 2\nEST_Header_End\n0.000 0 -1\n0.010 1 220.0",
        "0.000 0 -1\n0.010 1 220.0",
    ],
)
def test_a_silent_frame_and_then_an_a(curve, tmp_path, text):
    found = curve(text)
    assert [*found.times, *found.frequencies] == pytest.approx([0, 0.01, 0, 220])
    assert holds_labels(tmp_path / "a.csv") or not text.startswith("EST")


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("onset (min),offset (min),midi", 60),
        ("start_mins,end_mins,midi", 60),
        ("onset in minutes,offset,midi", 60),
        ("onset,offset,midi\n[min],[min],", 60),
        ("onset,offset,midi\nh,h,-", 3600),
        ("onsetms,offsetms,midi", 1e-3),
        ("ms_start,ms_end,midi", 1e-3),
        ("Start [milli-seconds],End,midi", 1e-3),
        ("onset/µs,offset/µs,midi", 1e-6),
        ("onset_ns,offset_ns,midi", 1e-9),
        ("onset (s; every 10 ms),offset,midi (A4 = 440 Hz)", 1),
    ],
)
def test_the_unit_of_time_is_the_headers(notes, header, seconds):
    found = notes(f"{header}\n0.5,0.75,60\n1.0,1.25,62\n2.0,2.5,64")
    assert found[0] == pytest.approx([0.5 * seconds, 0.75 * seconds, 60], rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "text",
    [
        'time,f0\n0.00,980\n0.01,"1,046"',
        'time,f0\n0.00,980.0\n0.01,"1,046.0"',
        "time;f0\n0,00;980\n0,01;1.046",
        "0,00\t980,0\n0,01\t1.046,0",
        "time;f0\n0,00;980\n0,01;1\u202f046",
        "time;f0\n0.00;980\n0.01;1'046.00",
        "time_ms;f0\n0;980\n10;1.046",
    ],
)
def test_thousands_are_thousands(curve, text):
    assert curve(text).frequencies.tolist() == [980, 1046]


def test_thousands_of_milliseconds_and_three_decimals_of_seconds(notes):
    expected = pytest.approx(np.array([(1.125, 1.5, 60)]))
    assert notes("onset_ms;offset_ms;midi\n500;900;60\n1.125;1.500;60")[1:] == expected
    assert notes("onset_ms;offset_ms;midi\n1.125;1.500;60") == expected
    assert notes("onset;offset;midi\n1,125;1,500;60") == expected


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("time,frequency\n0.00,980\n0.01,1,046", 3, "thousands separator"),
        ("0.00,980\n0.01,1,246.5\n0.02,990", 2, "thousands separator"),
        ("1.00,1,246\n1.01,1,250\n1.02,1,255", 1, "without a header"),
        ("time,midi_note_hz\n0,100", 1, "an unknown unit"),
        ("time f0\n0.00 980\n0.01 1 046", 3, "thousands separator"),
        ("time,f0,confidence\n0.00,1,246,0.9\n0.01,1,250,0.9", 2, "'confidence' to be from 0"),
        ("time,f0\n0.00,980.5\n0.01,1.046", 3, "thousands separator"),
        ("time_ms,f0\n990,220\n1,000,220", 3, "thousands separator"),
        ("500;900;60\n1.000;1.400;62\n2.000;2.400;62", 1, "without a header"),
        ("time,f0\n0.00,220.5\n0.01,220,5", 3, "decimal comma"),
        ("time,word,f0\n0.00,la,220\n0.01,take,22,220", 3, "unquoted text"),
        ('0.00,220,"la\n0.01,220,la"\n0.02,220,', 1, "not closed"),
        ('time,f0,word\n0,220,"a\nb"\n0.01,high,', 4, "expected seconds and Hz"),
        ("time,f0\n0 ms,220\n10 ms,220", 2, "expected seconds and Hz"),
        ("A title\ntime (jiffies),f0\n0,220", 2, "an unknown unit"),
        ("time,f0\njiffies,Hz\n0,220", 1, "an unknown unit"),
        ("time (10 ms),f0\n0,220", 1, "an unknown unit"),
        ("time (1/100 s),f0\n0,220", 1, "an unknown unit"),
        ("time (min.sec),f0\n0,220", 1, "an unknown unit"),
        ("time;Pitch, cents\n0;5700", 1, "in cents"),
        ("time in jiffies,f0\n0,220", 1, "an unknown unit"),
        ("time,f0,uv\n0,200,unvoiced", 2, "from 0 to 1"),
        ("time,f0 (Hz x 10)\n0,2200", 1, "an unknown unit"),
        ("time,note (C3 = 60)\n0,C3", 1, "an unknown unit"),
        ("time,Ton (savarts)\n0,220", 1, "an unknown unit"),
        ("time_hops,f0\n0,220", 1, "in hops"),
        ("time,f0 (rad/s)\n0,1382", 1, "in rad"),
        ("time,pitch_period_ms\n0,4.5", 1, "an unknown unit"),
        ("time,pitch (semitones above C0)\n0,45", 1, "an unknown unit"),
        ("time,f0,log_prob\n0,220,-0.1", 1, "a scale of its own"),
        ("time,f0,voiced (0=yes)\n0,220,0", 1, "a scale of its own"),
        ("time,f0,vuv (0: voiced)\n0,220,0", 1, "a scale of its own"),
        ("onset (hundredths of a second),offset,midi\n0,5,60", 1, "an unknown unit"),
        ("time,f0\n0,0.22\n0.01,0.23", 2, "audible pitches"),
        ("time,f0,unvoiced\n0,0,0\n0.01,220,1", 1, "means the opposite"),
        ("time,note\n0,C4\n0.01,H4", 3, "a note's name"),
        ("time,f0," + "x," * 40 + "voiced\n0,220," + "0," * 40 + "0", 1, "limit of 32 columns"),
        ("EST_File Track\nDataType binary\nEST_Header_End\n", 1, "binary"),
        ("onset,offset,pitch\n0,1,98\n1,2,110\n2,3,82", 1, "MIDI numbers or Hz"),
        ("onset,offset,pitch\n0,1,41.4\n1,2,55.3\n2,3,73.2", 1, "MIDI numbers or Hz"),
    ],
)
def test_a_refusal_has_the_line_and_the_cause(curve, text, line, cause):
    with pytest.raises(MajlError, match=f"a.csv, line {line}: .*{cause}"):
        curve(text)


@pytest.mark.parametrize("header", ["onset,offset,pitch\n", "onset,offset,note\n", ""])
def test_a_bass_in_hz_is_told_from_midi_numbers(notes, header):
    def keys(*pitches):
        return notes(header + "".join(f"{n},{n}.5,{p}\n" for n, p in enumerate(pitches)))[:, 2]

    assert keys(98.0, 110.0, 123.47, 82.41) == pytest.approx([43, 45, 47, 40], abs=0.01)
    assert keys(41.2, 55, 61.7) == pytest.approx([28, 33, 35], abs=0.02)
    assert keys(62, 65, 69).tolist() == [62, 65, 69]
    assert keys(60.1, 63.8, 67.2).tolist() == [60.1, 63.8, 67.2]
    assert keys("D4", "c4", "bb3", "f♯2", "b3").tolist() == [62, 60, 58, 42, 59]


def test_a_curve_that_was_interpolated_towards_zero_is_read(curve):
    assert curve("0,0\n0.01,3.1416\n0.02,7.5\n0.03,220").frequencies.tolist() == [
        0,
        3.1416,
        7.5,
        220,
    ]


def test_a_row_that_is_marked_as_a_rest_is_no_note(notes):
    assert notes("onset,offset,midi,is_rest\n0,1,60,1\n1,2,62,0").tolist() == [[1, 2, 62]]


def test_numbers_that_the_header_does_not_name_are_reported(curve, caplog):
    assert curve("time,f0\n0.00,220.5,0.9\n0.01,221.5").frequencies.tolist() == [220.5, 221.5]
    assert "not used: column 3" in caplog.text


NAMES = st.text("=+-@'\",;|\t\n 1a歌#", min_size=1, max_size=6).filter(lambda n: n == n.strip())


@given(st.lists(NAMES | st.just("=1+1"), min_size=1, max_size=3, unique=True))
def test_a_name_is_no_formula_and_reads_back_as_it_was(tmp_path_factory, names):
    parts = {name: [Note(index, index + 0.5, 60)] for index, name in enumerate(names)}
    text = format_note_table(parts)
    assert not any(row[5].lstrip()[0] in "=+-@" for row in csv.reader(io.StringIO(text)))
    assert read_note_parts(write_text(tmp_path_factory.mktemp("notes") / "a.csv", text)) == parts

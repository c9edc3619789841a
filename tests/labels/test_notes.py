import io

import mido
import pytest
from helpers import write_midi, write_text
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import MajlError, Note
from majl_plugins.labels.midi import midi_bytes, read_midi, read_midi_notes
from majl_plugins.labels.note_table import read_note_table


def timed(path, *events):
    """Events (tick, message text); a tick is 1 ms until the tempo changes."""
    track, now = mido.MidiTrack(), 0
    for tick, message in events:
        parsed = mido.Message.from_str(message) if isinstance(message, str) else message
        track.append(parsed.copy(time=tick - now))
        now = tick
    mido.MidiFile(tracks=[track], ticks_per_beat=500).save(path)
    return [(round(n.onset, 6), round(n.offset, 6), n.pitch) for n in read_midi_notes(path)]


def test_the_pedal_holds_a_note_until_it_lifts_or_the_key_is_struck_again(tmp_path):
    assert timed(
        tmp_path / "a.mid",
        (0, "note_on note=60"),
        (0, "note_on note=64"),
        (100, "control_change control=64 value=64"),
        (200, "note_off note=60"),
        (200, "note_on note=64 velocity=0"),
        (500, "note_on note=60"),
        (900, "control_change control=64 value=63"),
        (1000, "note_off note=60"),
    ) == [(0, 0.5, 60), (0, 0.9, 64), (0.5, 1, 60)]


def test_tempo_changes_drums_and_a_start_written_before_an_end(tmp_path):
    assert timed(
        tmp_path / "a.mid",
        (0, "note_on note=60"),
        (0, "note_on note=36 channel=9"),
        (500, mido.MetaMessage("set_tempo", tempo=250_000)),
        (1000, "note_on note=60"),
        (1000, "note_off note=60"),
        (2000, "note_off note=60"),
    ) == [(0, 0.75, 60), (0.75, 1.25, 60)]


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(60, 63)), unique=True, min_size=1))
def test_chords_and_repeats_survive_writing_and_reading(tmp_path_factory, beats):
    notes = sorted(Note(beat / 4, (beat + 1) / 4, key) for beat, key in beats)
    path = tmp_path_factory.mktemp("midi") / "a.mid"
    path.write_bytes(midi_bytes({"violin": notes, "oboe": notes[:1]}))
    violin, oboe = read_midi(path)
    assert (violin.name, violin.program, oboe.program, len(oboe.notes)) == ("violin", 40, 68, 1)
    assert sorted(Note(*(round(x, 6) for x in note)) for note in violin.notes) == notes


@given(st.integers(0, 200), st.binary(max_size=3))
def test_a_damaged_midi_file_is_read_or_named(tmp_path_factory, place, junk):
    path = write_midi(
        tmp_path_factory.mktemp("midi") / "a.mid", {("x", 0): [(0, 1, 60), (1, 2, 62)]}
    )
    whole = path.read_bytes()
    place %= len(whole)
    path.write_bytes(whole[:place] + junk + whole[place + len(junk) :] * bool(junk))
    try:
        assert all(note.offset > note.onset for note in read_midi_notes(path))
    except MajlError as error:
        assert str(error).startswith(f"{path}: ")


def test_an_instrument_may_have_any_name():
    content = io.BytesIO(midi_bytes({"二胡": [Note(0, 1, 60)]}))
    assert mido.MidiFile(file=content, charset="utf-8").tracks[0].name == "二胡"


@pytest.mark.parametrize(
    "text",
    [
        "# onset,offset,note,velocity\n0.5\t1.25\t62\t74\n2\t3\t60.5\t70\n",
        "OnsetTime\tOffsetTime\tMidiPitch\r\n\r\n2\t3\t60.5\r\n0.5\t1.25\t62\r\n",
        "\ufeffnote;note start;note end\n62;0,5;1,25\n60,5;2;3\n",
        "0.5 1.25 62\n1.5 1.5 70\n2 3 60.5",
    ],
)
def test_note_tables(tmp_path, text):
    assert read_note_table(write_text(tmp_path / "a.txt", text)) == [
        Note(0.5, 1.25, 62),
        Note(2, 3, 60.5),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("onset,offset,pitch\n", "holds no notes"),
        ("0 1 60\n1 2 C4\n", "line 1: expected a note's name"),
        ("oops 1 60\n1 2 60\n", "line 1: expected onset"),
        ("0 1 60\n#VALUE! 2 60\n", "line 2: expected onset"),
        ("2 1 60\n", "line 1: a label must start"),
        ("0 1 60\n1 2 62\n2 3 440\n", "line 3: expected audible pitches in MIDI"),
    ],
)
def test_bad_note_tables(tmp_path, text, cause):
    with pytest.raises(MajlError, match=f"a.txt.*{cause}"):
        read_note_table(write_text(tmp_path / "a.txt", text))


def test_controls_in_a_track_of_their_own(tmp_path):
    """A tempo and a pedal on another track, very fine ticks, and a note never released."""
    beat, pedal = 30_000, mido.Message("control_change", control=64, value=127)
    playing = [mido.Message("note_on", note=60), mido.Message("note_off", note=60, time=beat)]
    playing.append(mido.Message("note_on", note=62, time=399 * beat))
    controls = [mido.MetaMessage("set_tempo", tempo=1_000_000), pedal]
    controls += [pedal.copy(value=0, time=3 * beat), pedal.copy(value=0, time=398 * beat)]
    tracks = [mido.MidiTrack(playing), mido.MidiTrack(controls)]
    mido.MidiFile(tracks=tracks, ticks_per_beat=beat).save(tmp_path / "a.mid")
    first, second = read_midi_notes(tmp_path / "a.mid")
    assert (*first[:3], *second[:3]) == pytest.approx((0, 3, 60, 400, 401, 62))


def test_a_pedal_pressed_just_after_a_release_does_not_hold_it(tmp_path):
    assert timed(
        tmp_path / "a.mid",
        (0, "note_on note=60"),
        (500, "note_off note=60"),
        (500, "control_change control=64 value=127"),
        (900, "control_change control=64 value=0"),
    ) == [(0, 0.5, 60)]


@pytest.mark.parametrize("pedalled_first", [True, False])
@pytest.mark.parametrize(("channel", "port", "end"), [(0, 0, 0.9), (1, 0, 0.2), (0, 1, 0.2)])
def test_the_pedal_acts_on_its_channel_whichever_hand_has_it(
    tmp_path, pedalled_first, channel, port, end
):
    left = [mido.Message("note_on", note=48), mido.Message("note_off", note=48, time=200)]
    left[1:1] = [mido.Message("control_change", control=64, value=127)]
    left.append(mido.Message("control_change", control=64, value=0, time=700))
    right = [
        mido.MetaMessage("midi_port", port=port),
        mido.Message("note_on", note=72, channel=channel),
        mido.Message("note_off", note=72, channel=channel, time=200),
    ]
    tracks = [mido.MidiTrack(hand) for hand in ((left, right) if pedalled_first else (right, left))]
    mido.MidiFile(tracks=tracks, ticks_per_beat=500).save(tmp_path / "a.mid")
    ends = {note.pitch: note.offset for note in read_midi_notes(tmp_path / "a.mid")}
    assert ends == pytest.approx({48: 0.9, 72: end})


def test_a_track_has_its_own_program_or_else_its_channel_s(tmp_path):
    note = [mido.Message("note_on", note=60, time=10), mido.Message("note_off", note=60, time=10)]
    violin, oboe = (mido.Message("program_change", program=number) for number in (40, 68))
    tracks = [mido.MidiTrack(own) for own in ([violin, *note], note, [oboe.copy(time=15), *note])]
    mido.MidiFile(tracks=tracks).save(tmp_path / "a.mid")
    assert [part.program for part in read_midi(tmp_path / "a.mid")] == [40, 40, 68]


def test_names_are_read_back_as_they_were_written(tmp_path):
    names = ["flûte", "二胡", "скрипка", "voilà"]
    (path := tmp_path / "a.mid").write_bytes(midi_bytes({name: [Note(0, 1, 60)] for name in names}))
    assert [part.name for part in read_midi(path)] == names
    track = [mido.MetaMessage("track_name", name="flûte"), mido.Message("note_on", note=60)]
    track.append(mido.Message("note_off", note=60, time=100))
    mido.MidiFile(tracks=[mido.MidiTrack(track)], charset="latin-1").save(path)
    assert read_midi(path)[0].name == "flûte"

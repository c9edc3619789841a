"""The score, as another reader sees it: the XML is parsed here, without music21."""

import os
import shutil
import subprocess
from fractions import Fraction
from itertools import pairwise
from xml.etree import ElementTree

import mido
import numpy as np
import pytest
from helpers import tone, write_audio
from hypothesis import given, settings
from hypothesis import strategies as st
from media import band

from majl_plugins import Key, MajlError, Note, Options, TempoMap
from majl_plugins.cli.main import main
from majl_plugins.inference import options
from majl_plugins.lyrics.words import Underlay
from majl_plugins.outputs.rhythm.fitting import quantize
from majl_plugins.outputs.score.musicxml import musicxml_bytes

QUARTERS = {"whole": 4, "half": 2, "quarter": 1, "eighth": 1 / 2, "16th": 1 / 4, "32nd": 1 / 8}
QUARTERS |= {"64th": 1 / 16, "128th": 1 / 32}


def steady(length=4, bpm=100, **feel):
    """The first full bar starts at 3 s."""
    beats = 3 + np.arange(-length, 40) * 60 / bpm
    first = int((beats < 2.99).sum() - (beats <= 0).sum()) + 1
    return TempoMap(np.append(0, beats[beats > 0]), (0, first, first + length), **feel)


def played(spans, keys=(67,), jitter=0.0, late=0.0):
    """From spans in beats of 0.6 s. Each note is let go 40 ms early."""
    rng = np.random.default_rng(0)
    return [
        Note(3 + 0.6 * start + late + rng.uniform(-jitter, jitter), 2.96 + 0.6 * end + late, key)
        for (start, end), key in zip(spans, np.resize(keys, len(spans)), strict=True)
    ]


def legato(edges):
    return list(pairwise(edges))


def score(parts, tempo=None, key="C", title="Song", steps=None, **more):
    parts = parts if isinstance(parts, dict) else {"vocals": parts}
    content = musicxml_bytes(parts, tempo or steady(), Key.named(key), title, steps=steps, **more)
    return ElementTree.fromstring(content)


def rhythm(root):
    """Such as `4. 8~ | 2 r2`: note values, with dots, ties, rests and `t` in a triplet."""

    def word(note):
        marks = {"dot": ".", "time-modification": "t", "tie[@type='start']": "~"}
        value = f"{4 / QUARTERS[note.findtext('type')]:g}" if note.findtext("type") else ""
        rest = "r" if note.find("rest") is not None else ""
        return rest + value + "".join(s for tag, s in marks.items() if note.find(tag) is not None)

    return " | ".join(" ".join(map(word, bar.iter("note"))) for bar in root.iter("measure"))


def names(notes):
    signs = {None: "", "0": "", "1": "#", "-1": "b"}
    pitches = [pitch for note in notes for pitch in note.iter("pitch")]
    return [p.findtext("step") + signs[p.findtext("alter")] + p.findtext("octave") for p in pitches]


@pytest.mark.parametrize(
    ("spans", "tempo", "expected"),
    [
        (legato([-0.5, 0, 1.5, 2, 6]), {}, "8 | 4. 8 2~ | 2 r2"),
        (legato([0, 0.5, 1.5, 2.5, 4]), {}, "8 4 8~ 8 4."),
        (legato([0, 0.75, 1, 1.25, 1.5, 3]), {}, "8. 16 16 16 8~ 4 r4"),
        ([(0, 1), (3.5, 4), (8, 12)], {}, "4 r4 r4 r8 8 | r | 1"),
        ([(0, 0.8), (1, 1.8), (2, 3)], {"length": 3}, "4 4 4"),
        (
            legato([-1 / 3, 0, 2 / 3, 1, 3]),
            {"length": 2, "beat_quarters": 1.5},
            "8 | 4 8 4.~ | 4. r4.",
        ),
        (legato([0, 2 / 3, 1, 4 / 3, 5 / 3, 2, 4]), {"swing": True}, "8 8 8t 8t 8t 2"),
    ],
    ids=["pickup", "syncopation", "sixteenths", "rests", "breaths", "6/8", "swing"],
)
def test_rhythm_is_written_as_a_copyist_would(spans, tempo, expected):
    assert rhythm(score(played(spans, jitter=0.01), steady(**tempo))) == expected


def test_a_late_and_unsteady_singer_gets_no_tuplet_and_a_true_triplet_is_kept():
    bar = np.array([0, 0.5, 1, 1.75, 2, 3])
    edges = [*np.concatenate([bar + 4 * number for number in range(8)]), 32]
    loose = score(played(legato(edges), jitter=0.04, late=0.05))
    assert set(rhythm(loose).split(" | ")) == {"8 8 8. 16 4 4"}
    exact = score(played(legato([0, 1, 2, 7 / 3, 8 / 3, 3, 4, 5, 6, 8]), jitter=0.01))
    assert rhythm(exact) == "4 4 8t 8t 8t 4 | 4 4 2"


def test_quantized_notes_stay_on_their_grid():
    notes = quantize(played(legato([0, 0.7, 1, 4])), steady(), 3, one_voice=True)
    assert rhythm(score(notes, steps=3)) == "4t 8t 2."


def test_the_heading_and_the_spelling():
    notes = played(legato([-1, 0, 1, 2, 3, 4]), (70, 63, 69, 69, 68))
    root = score(notes, steady(swing=True), "Eb", "<b>A & B</b>\0\udcff歌")
    assert root.findtext("work/work-title") == "<b>A & B</b>  歌"
    assert root.find(".//creator") is None and root.find("part/measure").get("implicit") == "yes"
    assert (root.findtext(".//fifths"), root.findtext(".//words")) == ("-3", "Swing")
    assert [mark.text for mark in root.iter("per-minute")] == ["100"]
    assert names([root]) == ["Bb4", "Eb4", "A4", "A4", "Ab4"]
    shown = [note.findtext("accidental") for note in root.iter("note")]
    assert shown == [None, None, "natural", None, "flat"]


def test_each_source_has_one_staff_and_one_clef_that_suits_it():
    ranges = {
        "lead_vocals": (64, 74),
        "backing_vocals": (50, 64),
        "violin": (57, 69),
        "bass": (28, 43),
    }
    parts = {name: played(legato(range(9)), keys) for name, keys in ranges.items()}
    root = score(parts | {"flute": []})
    labels = [name.text for name in root.iter("part-name")]
    assert labels == ["Lead vocals", "Backing vocals", "Violin", "Bass", "Flute"]
    clefs = [(c.findtext("sign"), c.findtext("clef-octave-change")) for c in root.iter("clef")]
    assert clefs == [("G", None), ("G", "-1"), ("G", None), ("F", "-1"), ("G", None)]
    assert len(list(root.iter("metronome"))) == 1 and len(list(root.iter("measure"))) == 10


def piano():
    chord = [Note(3 + 0.01 * n, 5.35, key) for n, key in enumerate((48, 55))]
    return {"piano": [*chord, *played(legato([0, 2, 4]), (64, 72))]}


def test_a_piano_has_two_staves_and_its_chords_stay_together():
    root = score(piano())
    assert len(root.findall("part")) == 1 and root.findtext(".//staves") == "2"
    assert names(root.findall(".//note[staff='1']")) == ["E4", "C5"]
    assert names(root.findall(".//note[staff='2']")) == ["C3", "G3"]
    assert len(root.findall(".//chord")) == 1


FEELS = [
    (4, 1, False),
    (3, 1, True),
    (2, 1.5, False),
    (3, 1.5, False),
    (2, 2, False),
    (7, 0.5, False),
]


@settings(max_examples=20, deadline=None)
@given(
    st.lists(st.tuples(st.floats(0.07, 2), st.floats(0.1, 1)), max_size=12),
    st.sampled_from(FEELS),
    st.sampled_from([55, 100, 190]),
    st.sampled_from([None, None, 3, 6]),
)
def test_any_melody_fills_its_bars_in_one_voice_and_loses_no_note(gaps, feel, bpm, steps):
    tempo = steady(feel[0], bpm, beat_quarters=feel[1], swing=feel[2])
    onsets = np.cumsum([0, *(gap for gap, _ in gaps)])
    notes = [Note(onsets[n], onsets[n] + gap * held, 60 + n) for n, (gap, held) in enumerate(gaps)]
    notes = quantize(notes, tempo, steps, one_voice=True) if steps else notes
    root = score(notes, tempo, steps=steps)
    struck = [n for n in root.iter("note") if n.find("tie[@type='stop']") is None]
    assert len(set(names(struck))) == len(names(struck)) == len(notes)
    assert root.find(".//backup") is None
    divisions = int(root.findtext(".//divisions"))
    for bar in root.iter("measure"):
        total = 0
        for note in bar.findall("note"):
            quarters = Fraction(int(note.findtext("duration")), divisions)
            total += quarters if note.find("chord") is None else 0
            if note.find("rest[@measure='yes']") is None:
                value = QUARTERS[note.findtext("type")] * (2 - 0.5 ** len(note.findall("dot")))
                is_triplet = note.find("time-modification") is not None
                assert quarters == Fraction(value) * (Fraction(2, 3) if is_triplet else 1)
        assert total == feel[0] * feel[1] or bar.get("implicit") == "yes"


def test_syllables_get_hyphens_and_extenders():
    notes = played(legato([0, 1, 2, 2.5, 3, 5, 6, 7]))
    spans = [(0, 0, "Hel"), (1, 2, "lo,"), (3, 3, "<my>"), (4, 4, "dear"), (5, 5, "-ish")]
    ends = [(True, False), (False, True), (True, True), (True, True), (True, True)]
    sung = [
        Underlay(notes[first].onset, notes[last].offset, text, *own, False)
        for (first, last, text), own in zip(spans, ends, strict=True)
    ]
    written = [
        lyric and (lyric.findtext("text"), lyric.findtext("syllabic"), len(lyric.findall("extend")))
        for note in score(notes, lyrics={"vocals": sung}).iterfind(".//note[pitch]")
        for lyric in [note.find("lyric")]
    ]
    assert written == [
        *(("Hel", "begin", 0), ("lo,", "end", 1), None, ("<my>", "single", 0)),
        *(("dear", "single", 1), None, ("-ish", "single", 0), None),
    ]


def test_a_change_of_key_comes_at_the_nearest_bar_and_spells_the_notes_after_it():
    notes = played(legato([0, 3, 5, 8, 12]), (70, 70, 70, 66))
    root = score(notes, key="F", key_changes=[(5.6, Key.named("B"))])
    assert [bar.findtext(".//fifths") for bar in root.iter("measure")] == ["-1", "5", None]
    assert names([root]) == ["Bb4", "Bb4", "Bb4", "A#4", "F#4"]
    # Only the note that is tied into the new key needs a sign.
    assert [n.findtext("accidental") for n in root.iter("note")] == [None, None, "flat", None, None]


def test_bars_in_which_all_rest_become_one_up_to_a_new_signature():
    def rests(parts, **more):
        bars = enumerate(score(parts, **more).find("part"), 1)
        return {n: int(count) for n, bar in bars if (count := bar.findtext(".//multiple-rest"))}

    voice = played([(0, 4), (8, 12), (32, 36)])
    assert rests(voice) == {4: 5}
    assert rests(voice, key_changes=[(3 + 20 * 0.6, Key(2))]) == {4: 2, 6: 3}
    assert rests({"vocals": voice, "piano": played([(12, 20)], (40,))}) == {6: 3}


@pytest.mark.skipif(not shutil.which("mscore3"), reason="needs Debian's musescore3")
def test_musescore_reads_the_same_notes(tmp_path):
    parts = {"vocals": played(legato([-1, 0, 2 / 3, 1, 4 / 3, 5 / 3, 2, 5]), (70, 72))} | piano()
    (tmp_path / "a.musicxml").write_bytes(musicxml_bytes(parts, steady(swing=True), Key(-1), "A"))
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen", "HOME": str(tmp_path)}
    command = ["mscore3", "-o", "a.mid", "a.musicxml"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    heard = [
        m.note for m in mido.MidiFile(tmp_path / "a.mid") if m.type == "note_on" and m.velocity
    ]
    assert sorted(heard) == sorted(note.pitch for notes in parts.values() for note in notes)


def test_the_command_writes_a_score_and_takes_corrections(tmp_path):
    beats = 0.9 + np.arange(13) * 0.6
    audio = 0.2 * band(beats)
    for beat, key in zip(beats[2:10:2], (70, 72, 74, 75), strict=True):
        sung = tone(440 * 2 ** ((key - 69) / 12), 1.1, vibrato=0.3)
        audio[round(16000 * beat) :][: len(sung)] += sung
    path = write_audio(tmp_path / "my song.wav", audio)
    flags = ["--score", "--key", "Gm", "--metre", "3/4", "--downbeat", "2.75", "--model", "karaoke"]
    assert main(["transcribe", str(path), "-o", str(tmp_path), *flags]) == 0
    root = ElementTree.parse(tmp_path / "my song/score.musicxml").getroot()
    assert rhythm(root) == "4~ | 4 2 | 2 4~ | 4 r4 r4"
    assert root.findtext("work/work-title") == "my song" and names([root])[-1] == "Eb5"
    (track,) = mido.MidiFile(tmp_path / "my song/notes.mid").tracks
    assert track.name == "vocals" and [m.key for m in track if m.type == "key_signature"] == ["Gm"]


def test_without_a_beat_the_score_says_so(tmp_path, capsys):
    path = write_audio(tmp_path / "a.wav", np.pad(tone(220, 1, vibrato=0.3), 3000))
    assert (
        main(["transcribe", str(path), "-o", str(tmp_path), "--score", "--model", "karaoke"]) == 0
    )
    assert "no clear beat, so the score counts 120" in capsys.readouterr().err
    assert rhythm(ElementTree.parse(tmp_path / "a/score.musicxml").getroot()) == "2 r2"


def test_without_the_extra_it_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(options, "find_spec", lambda name: None)
    with pytest.raises(MajlError, match="pip install music21"):
        Options(score=True)

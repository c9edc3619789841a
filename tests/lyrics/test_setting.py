"""From a voice to words under notes and in files. A stand-in hears what each test has sung."""

import csv
import re
from itertools import pairwise
from xml.etree import ElementTree

import mido
import numpy as np
import pytest
import soundfile
from helpers import tone, write_audio
from hypothesis import given
from hypothesis import strategies as st
from media import band

from majl_plugins import MajlError, Note, Options, PitchCurve, separate
from majl_plugins.cli.main import main
from majl_plugins.inference.task import Transcription
from majl_plugins.lyrics import alignment, setting
from majl_plugins.lyrics.files import midi_lyrics, ultrastar, word_table
from majl_plugins.lyrics.words import Syllable, Word, underlay
from majl_plugins.outputs.sung_words import with_notes_moved

SIGNS = "_|'abcdefghijklmnopqrstuvwxyz"
VERSE = ["the rain came down", "upon my roof", "and washed it clean", "of summer dust"]


class StandIn:
    """Hears the next of its `sounds` in each burst, a sign in every second frame."""

    letters, blank, columns = {s: n for n, s in enumerate(SIGNS) if n}, 0, len(SIGNS)

    def __init__(self, sounds):
        self._sounds = iter(sounds)

    def hear(self, voice):
        level = np.square(voice).reshape(-1, 320).mean(1)
        heard = np.zeros(len(level), int)
        for start in np.flatnonzero(np.diff(level > level.max() / 8, prepend=False))[::2]:
            signs = [SIGNS.index(sign) for sign in next(self._sounds, "")]
            heard[start : start + 2 * len(signs) : 2] = signs
        return np.where(np.arange(len(SIGNS)) == heard[:, None], 0, -12).astype(np.float32)


def placed(text, sung, notes=None, seconds=0.4):
    """The words `sung` start at 1 s, 2 s and so on. By default, each is one note."""
    sounds = [word + "|" for word in " ".join(sung).split()]
    times = np.arange(16000 * (len(sounds) + 2)) / 16000
    is_on = (times % 1 < seconds) & (times >= 1) & (times < len(sounds) + 1)
    curve = PitchCurve(times[::320], 220.0 * is_on[::320])
    usual = [Note(n + 1, n + 1 + seconds, 57) for n in range(len(sounds))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(setting, "load_speech_model", lambda name: StandIn(sounds))
        voice = (is_on * np.sin(1400 * times)).astype(np.float32)
        return setting.set_lyrics(text, voice, curve, usual if notes is None else notes)


def starts(words):
    return [round(word.onset, 1) if word.syllables else None for word in words]


def test_words_keep_their_spelling_and_get_their_times():
    words, _ = placed("Don’t\n\n[Chorus]\nCAFÉ, 2 ♥ ok да", ["don't cafe two ok x"])
    assert [(w.text, w.line) for w in words[:3]] == [("Don’t", 1), ("CAFÉ,", 2), ("2", 2)]
    assert starts(words)[:4] == [1, 2, 3, 4] and len(words) == 5
    assert [word.offset for word in words[:3]] == pytest.approx([1.4, 2.4, 3.4])


@pytest.mark.parametrize("at", [0, 2, 4])
def test_a_line_that_is_not_sung_takes_no_time(at):
    words, _ = placed("\n".join([*VERSE[:at], "big black fox", *VERSE[at:]]), VERSE)
    assert [time for time in starts(words) if time] == list(range(1, 15))
    assert [w.text for w in words if w.onset == w.offset] == ["big", "black", "fox"]
    assert all(a.offset <= b.onset for a, b in pairwise(words))


def test_singing_that_is_not_in_the_text_keeps_its_notes_and_takes_no_words():
    words, notes = placed(f"{VERSE[0]}\n{VERSE[3]}", VERSE)
    assert starts(words) == [1, 2, 3, 4, 12, 13, 14] and words[3].offset == pytest.approx(4.4)
    assert {note.onset for note in notes} >= set(range(1, 15))


def test_a_chorus_that_is_written_once_more_does_not_swallow_the_bridge():
    chorus, bridge = VERSE[:2], VERSE[2:3]
    words, _ = placed("\n".join(chorus + bridge + chorus), chorus * 2 + bridge + chorus)
    assert starts(words)[7:] == list(range(15, 26))


@pytest.mark.parametrize("rows", [230, 300])
def test_a_long_song_is_searched_in_stretches_with_the_same_result(monkeypatch, rows):
    monkeypatch.setattr(alignment, "_MOST_ROWS", rows)
    sung = [*VERSE, *["x x"] * 6, *VERSE[::-1]]
    words, _ = placed("\n".join([*VERSE, "big black fox", *VERSE[::-1]]), sung)
    assert starts(words) == [*range(1, 15), None, None, None, *range(27, 41)]


@pytest.mark.parametrize(
    ("text", "sung", "problem"),
    [
        ("we are going home tonight\nunder a harvest moon", VERSE, "do not fit the singing"),
        ("шёл дождь по крыше", VERSE, "cannot read the lyrics' script"),
        ("the rain", [], "no singing"),
    ],
)
def test_words_that_cannot_be_placed_are_an_error(text, sung, problem):
    with pytest.raises(MajlError, match=problem):
        placed(text, sung)


def test_a_note_is_split_for_two_syllables_and_made_for_one_that_has_none():
    given = [Note(1, 1.9, 60), Note(2, 2.3, 62), Note(2.3, 2.9, 64)]
    words, notes = placed("hello, my love", ["hel_______lo my love"], given, 0.9)
    expected = [(1, 1.39, 60), (1.39, 1.9, 60), (2, 2.3, 62), (2.3, 2.9, 64), (3, 3.21, 64)]
    assert np.array(notes)[:, :3] == pytest.approx(np.array(expected), abs=0.02)
    assert [(s.text, round(s.offset, 1)) for s in underlay(words)] == [
        *(("hel", 1.4), ("lo,", 1.9), ("my", 2.9), ("love", 3.2))
    ]


@given(st.lists(st.floats(0.02, 0.9), max_size=24))
def test_every_syllable_gets_a_note_of_its_own_among_any_notes(gaps):
    edges = np.cumsum([0.7, *gaps]).tolist()
    given = [Note(a, b, 60) for n, (a, b) in enumerate(pairwise(edges)) if n % 3]
    words, notes = placed("upon a banana", ["upon a banana"], given)
    onsets = [syllable.onset for word in words for syllable in word.syllables]
    assert len(set(onsets)) == 6 and set(onsets) <= {note.onset for note in notes}
    assert all(a.onset < a.offset <= b.onset for a, b in pairwise(notes))
    assert all(a.onset < a.offset <= b.onset for a, b in pairwise(words))


def test_a_syllable_whose_note_the_grid_leaves_out_joins_the_one_before():
    notes = [Note(n, n + 1, 60) for n in range(3)]
    words = [Word(n, n + 1, text, 1, (Syllable(n, n + 1, text),)) for n, text in enumerate("abc")]
    found = with_notes_moved(
        Transcription({"": notes}, words=words),
        lambda notes: [note._replace(onset=note.onset + 0.25) for note in notes[::2]],
    )
    assert midi_lyrics(found.words) == [(0.25, "a b "), (2.25, "c \r")]


def test_ultrastar_counts_quarter_beats_from_the_gap_and_scores_no_spoken_note():
    notes = [Note(0, 0.5, 50), Note(1, 1.5, 60), Note(1.5, 2, 58), Note(2, 2.5, 72), Note(3, 4, 60)]
    words = [
        Word(1, 2, "Oh", 1, (Syllable(1, 2, "Oh"),)),
        Word(2, 2.5, "no", 1, (Syllable(2, 2.5, "no"),)),
        Word(2.5, 2.5, "unsung", 2),
        Word(3, 4, "=1,2", 3, (Syllable(3, 4, "=1,2"),)),
    ]
    curve = PitchCurve(np.arange(50) / 10, 220.0 * (np.arange(50) < 27))
    assert ultrastar(words, notes, curve, 75, {"TITLE": "A\nB"}).splitlines() == [
        *("#VERSION:1.1.0", "#TITLE:A\\nB", "#BPM:300", "#GAP:1000"),
        *(": 0 10 0 Oh", ": 10 10 -2 ~", ": 20 10 12  no", "- 30", "F 40 20 0 =1,2", "E"),
    ]
    assert word_table(words).splitlines()[3:] == ["2.500,2.500,unsung,2", '3.000,4.000,"\'=1,2",3']


ONSETS, KEYS = 2.1 + 1.2 * np.arange(4), np.array([69, 72, 71, 74])


@pytest.fixture
def song(tmp_path, monkeypatch):
    """Four notes over a band, which sing "Hello my / dear"."""
    audio = 0.2 * band(0.9 + np.arange(13) * 0.6)
    for onset, key in zip(ONSETS, KEYS, strict=True):
        sung = tone(440 * 2 ** ((key - 69) / 12), 0.8, vibrato=0.3)
        audio[round(16000 * onset) :][: len(sung)] += sung
    sounds = ["hel", "lo|", "my|", "dear|"]
    monkeypatch.setattr(setting, "load_speech_model", lambda name: StandIn(sounds))
    (tmp_path / "song.txt").write_text("[Verse]\nHello my\ndear\n")
    return write_audio(tmp_path / "song.wav", audio)


def run(command, song, *flags):
    return main([command, str(song), "-o", str(song.parent), "--model", "karaoke", *flags])


@pytest.mark.parametrize(
    ("command", "flags", "keys", "speed"),
    [
        ("separate", [], 0, 1),
        ("transcribe", ["--transpose", "-2", "--speed", "1.25", "--quantize"], -2, 1.25),
    ],
)
def test_all_files_agree_and_follow_the_key_and_speed(song, command, flags, keys, speed):
    assert run(command, song, "--score", *flags, "--lyrics") == 0
    folder, onsets = song.with_suffix(""), pytest.approx(ONSETS / speed, abs=0.08)
    word_onsets = pytest.approx(ONSETS[[0, 2, 3]] / speed, abs=0.08)

    rows = list(csv.DictReader((folder / "words.csv").read_text().splitlines()))
    assert [row["word"] + row["line"] for row in rows] == ["Hello1", "my1", "dear2"]
    assert [float(row["onset"]) for row in rows] == word_onsets

    lrc = (folder / "lyrics.lrc").read_text()
    assert re.sub(r"00:\d\d\.\d\d", "", lrc) == "[ti:song]\n[]<>Hello <>my <>\n[]<>dear <>\n"
    assert list(map(float, re.findall(r"<00:([\d.]+)>\w", lrc))) == word_onsets

    karaoke = (folder / "ultrastar.txt").read_text()
    header = dict(re.findall(r"^#(\w+):(.*)", karaoke, re.M))
    beats, pitches, texts = zip(*re.findall(r"^: (\d+) \d+ (\S+) (.*)", karaoke, re.M), strict=True)
    assert np.array(beats, int) * 15 / float(header["BPM"]) + int(header["GAP"]) / 1000 == onsets
    assert texts == ("Hel", "lo", " my", "dear") and list(map(int, pitches)) == [*KEYS + keys - 60]
    named = [header[key] for key in ("MP3", "VOCALS", "INSTRUMENTAL") if key in header]
    lengths = [soundfile.info(folder / name).duration for name in named]
    assert lengths == pytest.approx([9.1 / speed] * (3 if command == "separate" else 1), abs=0.01)

    events = list(mido.MidiFile(folder / "notes.mid"))
    timed = zip(np.cumsum([event.time for event in events]), events, strict=True)
    times, texts = zip(*((at, e.text) for at, e in timed if e.type == "lyrics"), strict=True)
    assert times == onsets and texts == ("Hel", "lo ", "my \r", "dear \r")

    score = ElementTree.parse(folder / "score.musicxml")
    assert [text.text for text in score.iterfind(".//lyric/text")] == ["Hel", "lo", "my", "dear"]


def test_wrong_words_cost_no_other_output_and_can_be_put_right(song, capsys):
    (wrong := song.with_name("wrong.txt")).write_text("quick brown fox jumps")
    assert run("separate", song, "--lyrics", str(wrong)) == 1
    assert "song.wav: the lyrics do not fit the singing" in capsys.readouterr().err
    names = {path.name for path in song.with_suffix("").glob("[!.]*")}
    assert names == {"vocals.wav", "accompaniment.wav", "f0.csv", "notes.mid", "notes.csv"}
    assert run("separate", song, "--lyrics") == 0 and (song.parent / "song/words.csv").exists()


def test_words_need_a_voice(song):
    with pytest.raises(MajlError, match="--lyrics needs a model that"):
        separate(np.zeros(8000), 16000, options=Options(stems="bass", lyrics_text="Hello"))

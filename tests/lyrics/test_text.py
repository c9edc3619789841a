"""Lyrics as people paste them, and their syllables."""

import mediafile
import numpy as np
import pytest
from helpers import write_audio
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import MajlError
from majl_plugins.lyrics.syllables import language_of, said, syllables_of
from majl_plugins.lyrics.text import find_text, lines_of

LINES = [["Don’t", "go,", "(my", "love)"], ["99", "cafés", "&", "more!"]]


@pytest.mark.parametrize(
    "text",
    [
        "[Verse 1: Both]\n\nDon’t go, (my love)\n \n\n[Chorus]\n99 cafés & more!\n",
        "\ufeffVERSE 2:\r\n Don’t\xa0go,\t(my love) (x2)\r\n(Hook)\r\n99 cafe\u0301s & more! x3",
        "**Pre-Chorus**\n♪ \x1b[1m\nDon’t go, — (my love)\n---\nChorus: 99 cafés & more! [laughs]",
        "[ti:A]\n[offset:+5]\n[00:01.50]Don’t go, (my love)\n[00:04]\n[1:02.345] 99 cafés & more!",
        "[00:09.00]<00:09.00>99 <00:09.40>ca<00:09.60>fés & more!\n[00:01.00]Don’t go, (my love)",
    ],
)
def test_only_the_sung_words_are_taken_as_typed(text):
    assert lines_of(text) == LINES


def test_a_line_with_several_times_is_sung_at_each():
    text = "[00:05.00][00:30.00]la la\n[00:10.00]Bridge over water"
    assert lines_of(text) == [["la", "la"], ["Bridge", "over", "water"], ["la", "la"]]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("[Instrumental]\n...", "no words"),
        ("la " * 40_000, "too long"),
        ("[00:01]" * 500 + "la " * 500, "too long"),
        ("a" * 101, "need spaces"),
    ],
    ids=["empty", "long", "repeated", "one word"],
)
def test_unusable_text_is_refused(text, problem):
    with pytest.raises(MajlError, match=problem):
        lines_of(text)


def test_a_song_s_words_are_its_txt_its_lrc_or_its_tag(tmp_path):
    song = write_audio(tmp_path / "a.b.flac", np.zeros(800))
    with pytest.raises(MajlError, match=r"no lyrics tag, and no a\.b\.txt"):
        find_text(song, True)
    tags = mediafile.MediaFile(song)
    tags.lyrics = "tagged"
    tags.save()
    assert find_text(song, True) == "tagged"
    for suffix in (".lrc", ".txt"):
        song.with_suffix(suffix).write_text(f"año {suffix}", "utf-16")
        assert find_text(song, True) == f"año {suffix}"


@pytest.mark.parametrize(
    ("language", "text"),
    [
        ("en", "a-bout ti-ny o-ver re-mem-ber time, lone-ly ta-ble want-ed loved wish-es is-n’t"),
        ("en", '"Ev-ery-thing" qui-et real-ly stay-ing strengths you\'re the hmm 1999 some-times'),
        ("es", "co-ra-zón dí-a a-mor quie-ro es-toy ni-ño"),
        ("fr", "so-leil même u-ni-té l'ho-ri-zon chaque"),
        ("ru", "лю-бовь мо-ло-ко"),
        ("en", "「さ-く-ら」"),
    ],
)
def test_syllables(language, text):
    found = [syllables_of(word.replace("-", ""), language) for word in text.split()]
    assert " ".join(map("-".join, found)) == text


@given(
    st.text(min_size=1) | st.text("aeiylnt'-İß", min_size=1), st.sampled_from(["en", "es", "it"])
)
def test_any_word_is_the_sum_of_its_syllables(word, language):
    parts = syllables_of(word, language)
    assert "".join(parts) == word and all(parts) and isinstance(said(word, language), str)


def test_numbers_are_said_in_the_text_s_language():
    assert said("1984", language_of("We met in the summer of")) == "nineteen eighty-four"
    assert said("1,000", language_of("Oh baby, time")) == "one thousand"
    assert said("2", language_of("con estas palabras quiero decirte")) == "dos"

import pytest
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import Key, MajlError, Options


@pytest.mark.parametrize(
    ("name", "sharps", "minor"),
    [
        *[("C", 0, False), ("bb", -2, False), ("Bm", 2, True), ("B flat minor", -5, True)],
        *[("f♯ Minor", 3, True), ("E-flat major", -3, False), ("G#", -4, False), ("AM", 3, False)],
        *[("C#", 7, False), ("D:min", -1, True), (" b ", 5, False)],
    ],
)
def test_a_key_is_read_as_people_write_it(name, sharps, minor):
    assert Key.named(name) == (sharps, minor)


@pytest.mark.parametrize(
    "wrong",
    [
        *({"key": key} for key in ("H", "", "C dorian", 3)),
        *({"metre": metre} for metre in ("4", "0/4", "4/3", "99/4", "")),
        *({"downbeat": seconds} for seconds in (-1, float("nan"), float("inf"))),
    ],
)
def test_a_wrong_correction_is_refused_by_its_flag(wrong):
    with pytest.raises(MajlError, match=f"--{next(iter(wrong))} must be"):
        Options(**wrong)


def test_transposing_takes_the_simpler_signature():
    found = [str(Key().transposed(step)) for step in (1, -1, 3, 14)]
    assert found == ["Db major", "B major", "Eb major", "D major"]
    assert Key.named("C#").transposed(12) == Key.named("C#")


def test_notes_are_spelt_in_the_key():
    assert Key.named("F").spell(70) == ("B", -1, 4) and Key.named("B").spell(70) == ("A", 1, 4)
    assert Key.named("Gb").spell(59) == ("C", -1, 4) and Key.named("C#m").spell(60) == ("B", 1, 3)
    assert Key.named("G#m").spell(67) == ("F", 2, 4) and Key.named("Dm").spell(61) == ("C", 1, 4)
    assert Key.named("E").spell(60) == ("C", 0, 4)
    assert Key().spell(63) == ("E", -1, 4) and Key().spell(63, rising=True) == ("D", 1, 4)


@given(st.integers(-7, 7), st.booleans(), st.integers(0, 127), st.booleans())
def test_any_spelling_sounds_as_its_note(sharps, minor, midi, rising):
    letter, signs, octave = Key(sharps, minor).spell(midi, rising)
    assert 12 * (octave + 1) + "C D EF G A B".index(letter) + signs == midi

import re

from hypothesis import given
from hypothesis import strategies as st

from majl_plugins.core.notes import Note
from majl_plugins.core.text import cell_text, one_line, printable, table_cell
from majl_plugins.labels.note_table import format_note_table


def test_nothing_in_a_name_drives_the_terminal():
    assert one_line("歌\x1b[2J\x9b\x7f\r\n\u202e") == r"歌\x1b[2J\x9b\x7f\r\n\u202e"
    assert printable("a\x07\nb") == "a\\x07\nb"


@given(st.text("'=+-@ \t\ra1", max_size=5))
def test_a_cell_is_no_formula_and_reads_back(text):
    cell = table_cell(text)
    assert not cell.lstrip().startswith(tuple("=+-@")) and cell_text(cell) == text


def test_an_instrument_s_name_is_no_formula():
    assert format_note_table({"=1+1": [Note(0, 1, 69)]}).endswith(",'=1+1\n")


@given(st.text("=+'\";\t\r\n a", max_size=8))
def test_no_separator_starts_a_formula_and_the_text_comes_back(text):
    cell = table_cell(text)
    assert not any(part.lstrip('" ').startswith(("=", "+")) for part in re.split("[;\t\r\n]", cell))
    assert cell_text(cell) == text


def test_a_formula_after_a_semicolon():
    assert table_cell("a;=1+1;b.flac") == "a;'=1+1;b.flac"

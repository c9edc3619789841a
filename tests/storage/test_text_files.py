import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import MajlError
from majl_plugins.storage.tables import MAX_LINE_LENGTH, MAX_LINES, read_rows
from majl_plugins.storage.text import read_text


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_any_form_of_unicode_gives_the_same_text(tmp_path, encoding, newline):
    text = "flûte\n歌 песня 🎵\n"
    (tmp_path / "a.txt").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a.txt") == text


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "a.txt").write_bytes("hola\ncumpleaños".encode("cp1252"))
    with pytest.raises(MajlError, match=r"line 2: not Unicode text\. Save it as UTF-8"):
        read_text(tmp_path / "a.txt")


CELLS = st.text('a 1,;|\t"\né', max_size=6).map(str.strip)


@given(st.lists(st.tuples(CELLS, CELLS), max_size=4), st.sampled_from(",;\t|"))
def test_what_a_spreadsheet_saves_is_read_back(tmp_path_factory, cells, separator):
    rows = [["name", "x", "y"], *(["a", *pair] for pair in cells), *[["b", "c", "d"]] * 20]
    content = io.StringIO()
    csv.writer(content, delimiter=separator).writerows(rows)
    path = tmp_path_factory.mktemp("table") / "a.csv"
    path.write_bytes(f'sep={separator}\n# a "remark, "open\n\n{content.getvalue()}'.encode())
    assert [row.fields for row in read_rows(path, numeric=False)] == rows


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n" * (MAX_LINES + 1), "limit of 1,000,000 lines"),
        ("a\n" + "1" * (MAX_LINE_LENGTH + 1), "line 2: longer than the limit"),
        (("," * 40_000 + "\n") * 251, "limit of 10,000,000 cells"),
        ('a,b\n1,"open\n' + "2,some words\n" * 20_000, "line 2: a quotation mark is not closed"),
        ('a,b\n1,"open\n2,words', "line 2: a quotation mark is not closed"),
    ],
    ids=["lines", "length", "cells", "long quote", "short quote"],
)
def test_a_table_past_a_limit_is_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(MajlError, match=cause):
        read_rows(tmp_path / "a.csv", numeric=False)

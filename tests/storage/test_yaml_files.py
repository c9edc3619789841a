import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import MajlError
from majl_plugins.storage.yaml_files import MAX_BYTES, parse_tagged_yaml, parse_yaml, read_yaml


def tower(line, levels=9):
    return "a0: &a0 [1, 1]\n" + "".join(line.format(n=n + 1, m=n) + "\n" for n in range(levels))


MERGE = "m{0}: &a{0} {{<<: [*a{1}, *a{1}]}}\n"
FAULTS = {
    "lists": (tower("a{n}: &a{n} [" + "*a{m}, " * 9 + "]"), "20,000 values"),
    "mappings": (tower("a{n}: &a{n} {{x: *a{m}, y: *a{m}}}", 30), "20,000 values"),
    "merges": ("m0: &a0 {x: 1}\n" + "".join(MERGE.format(n + 1, n) for n in range(40)), "20,000"),
    "itself": ("a: &a [*a]", "20,000 values"),
    "brackets": ("a: " + "[" * 200 + "]" * 200, "32 levels"),
    "dashes": ("- " * 100_000 + "a", "32 levels"),
    "an empty number": ("a: !!float", "not valid YAML"),
    "unclosed": ("a: 1\nb: [1", "not valid YAML at line"),
}


@pytest.mark.parametrize("parse", [parse_yaml, parse_tagged_yaml])
@pytest.mark.parametrize("case", FAULTS)
def test_yaml_past_a_limit_gets_one_line(parse, case):
    text, cause = FAULTS[case]
    with pytest.raises(MajlError, match=f"^mine: .*{cause}[^\n]*$"):
        parse(text, "mine")


@pytest.mark.parametrize("entry", ["- {}\n", "k{}: 1\n"])
def test_the_limit_counts_the_document_and_its_values_but_no_keys(entry):
    lines = list(map(entry.format, range(20_000)))
    assert len(parse_yaml("".join(lines[1:]), "")) == 19_999
    with pytest.raises(MajlError, match="20,000 values"):
        parse_yaml("".join(lines), "")


def test_a_large_file_is_refused_unread(tmp_path):
    (tmp_path / "a.yaml").write_bytes(b"#" * (MAX_BYTES + 1))
    with pytest.raises(MajlError, match="1 MB limit"):
        read_yaml(tmp_path / "a.yaml")


def test_aliases_are_read_and_no_object_is_built():
    assert parse_yaml("a: &a {x: 1}\nb: {<<: *a, y: 2}", "")["b"] == {"x": 1, "y": 2}
    with pytest.raises(MajlError, match="not valid YAML"):
        parse_yaml("a: !!python/object/apply:os.getcwd []", "")


@given(st.recursive(st.integers(), lambda x: st.lists(x) | st.dictionaries(st.text("ab"), x)))
def test_plain_data_is_read_as_it_is(value):
    assert parse_yaml(json.dumps(value), "") == value


@given(st.text("ab1:-[]{},&*!<>? \n", max_size=40))
def test_any_text_gives_data_or_one_line(text):
    for parse in (parse_yaml, parse_tagged_yaml):
        try:
            parse(text, "mine")
        except MajlError as error:
            assert str(error).startswith("mine: ") and "\n" not in str(error)

import json

import pytest
from helpers import write_text
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import MajlError
from majl_plugins.cli.main import main
from majl_plugins.labels.yaml_guard import check_references, parse_tagged_yaml, parse_yaml


def tower(line, levels=9):
    return "a0: &a0 [1, 1]\n" + "".join(line.format(n=n + 1, m=n) + "\n" for n in range(levels))


ALIASES = {
    "lists": (tower("a{n}: &a{n} [" + "*a{m}, " * 9 + "]"), "20,000 values"),
    "mappings": (tower("a{n}: &a{n} {{x: *a{m}, y: *a{m}}}", 30), "20,000 values"),
    "long text": (f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 30}]", "20,000 values"),
    "brackets": ("a: " + "[" * 2000 + "]" * 2000, "nest"),
    "dashes": ("- " * 2000 + "a", "32 levels"),
    "nesting by alias": (tower("a{n}: &a{n} [[[[*a{m}]]]]"), "32 levels"),
    "a loop": ("a: &a [*a]", "inside itself"),
    "an empty number": ("a: !!float", "not valid YAML"),
    "unclosed": ("a: 1\nb: [1", "not valid YAML at line"),
}


@pytest.mark.parametrize("parse", [parse_yaml, parse_tagged_yaml])
@pytest.mark.parametrize("case", ALIASES)
def test_yaml_past_a_limit_gets_one_line(parse, case):
    text, cause = ALIASES[case]
    with pytest.raises(MajlError, match=f"^mine: .*{cause}[^\n]*$"):
        parse(text, "mine")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (tower("a{n}: !ref " + "<a{m}>" * 9), "20,000 values"),
        (tower("a{n}: [" + "!copy <a{m}>, " * 9 + "]"), "20,000 values"),
        ("a: !ref <b>\nb: !ref <a>", "refers to itself"),
        ("a: !ref <b> ** 9 ** 9\nb: 9", "exponent"),
        ("a: !include:mine.yaml", "includes itself"),
    ],
    ids=["text", "copies", "a loop", "a power", "an include"],
)
def test_references_have_the_same_limits(tmp_path, monkeypatch, text, cause):
    monkeypatch.chdir(tmp_path)
    write_text(tmp_path / "mine.yaml", text)
    with pytest.raises(MajlError, match=cause):
        check_references(text, "mine")


def test_ordinary_aliases_and_references_pass():
    assert parse_yaml("a: &a {x: 1}\nb: {<<: *a, y: 2}", "")["b"] == {"x": 1, "y": 2}
    check_references("a: 2\nb: !ref <a> ** 2\nc: {x: 1, y: !ref '<c[x]>'}", "")
    check_references("a: {x: 1, y: !ref '<b[x]>'}\nb: {x: 2, y: !ref '<a[x]>'}", "")


def test_training_reads_through_the_guard(tmp_path, capsys):
    write_text(tmp_path / "base.yaml", "extends: majl.yaml\nseed: !ref <hop>")
    path = write_text(tmp_path / "mine.yaml", "extends: base.yaml\nhop: !ref <seed>")
    assert main(["train", str(path)]) == 1
    assert capsys.readouterr().err == f"error: {path}: <seed> refers to itself.\n"


@given(st.recursive(st.integers(), lambda x: st.lists(x) | st.dictionaries(st.text("ab"), x)))
def test_plain_data_is_read_as_it_is(value):
    assert parse_yaml(json.dumps(value), "") == value


@given(st.text("ab1:-[]{},&*!<>? \n", max_size=40))
def test_any_text_gives_data_or_one_line(text):
    for parse in (parse_yaml, parse_tagged_yaml, check_references):
        try:
            parse(text, "mine")
        except MajlError as error:
            assert str(error).startswith("mine: ") and "\n" not in str(error)

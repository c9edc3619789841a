"""What `help()` says of the public names."""

import doctest
import inspect
import re

import pytest

import majl_plugins

# pluggy makes this one, and documents it.
NAMES = [name for name in majl_plugins.__all__ if name != "hookimpl"]


def own_docstring(item):
    """Neither inherited, nor the signature that a dataclass or named tuple gets by itself."""
    text = inspect.cleandoc(item.__doc__ or "")
    return "" if text.startswith(f"{item.__name__}(") else text


def arguments(item):
    """Those that the package itself declares, and not PyTorch or Python."""
    if inspect.isclass(item):
        makers = (base for base in item.__mro__ if {"__init__", "__new__"} & vars(base).keys())
        if not next(makers).__module__.startswith("majl_plugins"):
            return []
    return list(inspect.signature(item).parameters)


def described(text):
    """The names that open the entries under `Args:`. An entry may have several, as `fmin, fmax`."""
    section = re.search(r"^Args:\n((?:(?: {4}.*)?\n)*)", text + "\n", re.MULTILINE)
    heads = re.findall(r"^ {4}([\w*][\w*, ]*)(?: \(.*?\))?:", section[1] if section else "", re.M)
    return [name for head in heads for name in re.findall(r"\w+", head)]


def test_only_the_entries_of_the_args_section_count():
    text = (
        "Does it.\n\nArgs:\n    a, b: Hz,\n        or: not.\n    **c: More.\n\nReturns:\n    d: e"
    )
    assert described(text) == ["a", "b", "c"]


def test_each_public_name_describes_each_of_its_arguments_and_no_other():
    faults = {}
    for name in NAMES:
        item = getattr(majl_plugins, name)
        text = own_docstring(item)
        differing = set(arguments(item)) ^ set(described(text))
        if differing or not text:
            faults[name] = sorted(differing) or "no docstring"
    assert not faults, "\n".join(f"{name}: {fault}" for name, fault in faults.items())


def examples():
    finder = doctest.DocTestFinder()
    found = (test for name in NAMES for test in finder.find(getattr(majl_plugins, name), name))
    return [test for test in found if test.examples]


@pytest.mark.parametrize("example", examples(), ids=lambda example: example.name)
def test_the_examples_run_as_written(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # An example may leave out the import of a public name.
    example.globs |= {name: getattr(majl_plugins, name) for name in majl_plugins.__all__}
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example, out=report.append).failed == 0, "".join(report)

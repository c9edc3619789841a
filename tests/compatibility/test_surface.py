"""A program that was written against release e31ae4a finds all that it used."""

import json
import tarfile
from pathlib import Path

import pytest
from compatibility import surface

import majl_plugins
from majl_plugins.plugins.registry import HOOKS, installed
from majl_plugins.training.config.objects import locate

with tarfile.open(Path(__file__).with_name("release_e31ae4a.tar.xz")) as archive:
    RELEASED = json.load(archive.extractfile("./surface.json"))
# Changed on purpose: the earlier default held back an estimator that learns slowly.
CORRECTED_DEFAULTS = {"doubt_from was 0.15, and is None"}


def broken_calls(old, new):
    """How a call that fitted the `old` arguments may fail with the `new`, or mean another thing."""

    def by_position(arguments):
        return [name for name, (kind, _) in arguments.items() if kind.startswith("POSITIONAL")]

    def named(arguments):
        return {name: item for name, (kind, item) in arguments.items() if "VAR_" not in kind}

    before, now = named(old), named(new)
    faults = [f"{name} is gone" for name in before if name not in now]
    faults += [f"{n} is new and required" for n in now if now[n] == "required" and n not in before]
    faults += [
        f"{name} was {default}, and is {now[name]}"
        for name, default in before.items()
        if default != "required" and now.get(name, default) != default
    ]
    if by_position(new)[: len(by_position(old))] != by_position(old):
        faults.append(f"the order was {by_position(old)}")
    lost_kinds = {kind for kind, _ in old.values()} - {kind for kind, _ in new.values()}
    faults = [fault for fault in faults if fault not in CORRECTED_DEFAULTS]
    return faults + [f"{kind} is gone" for kind in lost_kinds if "VAR_" in kind]


@pytest.mark.parametrize(
    ("later", "is_broken"),
    [
        (lambda a, b=1, c=2, *, d=3, **rest: 0, False),
        (lambda a=0, b=1, **rest: 0, False),
        (lambda a, c=2, b=1, **rest: 0, True),
        (lambda a, b=2, **rest: 0, True),
        (lambda a, *, b=1, **rest: 0, True),
        (lambda a, b=1, *, c, **rest: 0, True),
        (lambda a, b=1: 0, True),
    ],
)
def test_which_changes_count_as_a_break(later, is_broken):
    earlier = surface.arguments(lambda a, b=1, **rest: 0)
    assert bool(broken_calls(earlier, surface.arguments(later))) == is_broken


def test_its_names_take_the_same_arguments_and_keep_their_documented_members():
    today, faults = surface.public_names(), {}
    assert RELEASED["names"].keys() <= today.keys()
    for name, old in RELEASED["names"].items():
        faults[name] = broken_calls(old["arguments"], today[name]["arguments"])
        for member, arguments in old["members"].items():
            now = today[name]["members"].get(member)
            faults[f"{name}.{member}"] = ["gone"] if now is None else broken_calls(arguments, now)
    assert {name: found for name, found in faults.items() if found} == {}


def test_the_full_paths_by_which_its_runs_store_classes_still_lead_to_them():
    for name, old in RELEASED["names"].items():
        if name != "hookimpl":
            assert locate(old["path"], name) is getattr(majl_plugins, name)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_its_commands_keep_their_flags_and_choices(command):
    today = surface.flags(command)
    for flag, (takes_value, choices) in RELEASED["commands"][command].items():
        assert flag in today and takes_value in (None, today[flag][0]), flag
        assert not today[flag][1] or set(choices) <= set(today[flag][1]), flag


def test_its_hooks_and_built_in_plugins_keep_their_names_and_arguments():
    assert RELEASED["hooks"].items() <= HOOKS.items()
    faults = {
        f"{kind} {name}": broken_calls(old, surface.arguments(installed().factory(kind, name)))
        for kind, plugins in RELEASED["plugins"].items()
        for name, old in plugins.items()
    }
    assert {name: found for name, found in faults.items() if found} == {}

import re

import pytest
from helpers import ROOT, python

import majl_plugins

PACKAGE = ROOT / "majl_plugins"
ENGINE = ["inference", "evaluation", "training"]
FOLDERS = [
    "core",
    "io",
    "nn",
    "models",
    "data",
    "plugins",
    *ENGINE,
    "export",
    "tasks",
    "systems",
    "tools",
    "cli",
]


def found_in(folder, pattern):
    sources = (path.read_text("utf-8") for path in (PACKAGE / folder).rglob("*.py"))
    return {match for source in sources for match in re.findall(pattern, source)}


def test_every_folder_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(FOLDERS)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_from_those_before_it(folder):
    imported = found_in(folder, r"(?:from|import) majl_plugins\.(\w+)")
    assert imported <= set(FOLDERS[: FOLDERS.index(folder) + 1])


@pytest.mark.parametrize("folder", ENGINE)
def test_the_engine_names_no_kind_of_model(folder):
    kinds = r"MelodyModel|Transcriber|InstrumentSeparator|gives_pitch|gives_notes|oracle"
    assert not found_in(folder, kinds + r"|isinstance\([\w.]*model\b")


def test_a_paper_imports_no_other():
    for folder in PACKAGE.glob("systems/[!_.]*"):
        # HS-Wp is approximated with Jansson's U-Nets.
        allowed = {folder.name, "stacked_unet"} if folder.name == "baselines" else {folder.name}
        assert found_in(folder, r"majl_plugins\.systems\.(\w+)") <= allowed


def test_every_public_name_loads():
    assert all(callable(getattr(majl_plugins, name)) for name in majl_plugins.__all__)


def test_importing_the_package_loads_none_of_it():
    code = (
        "import sys, majl_plugins; print([name for name in sys.modules if 'majl_plugins.' in name"
    )
    code += " or name in ('torch', 'numpy')])"
    assert python("-c", code).stdout == "[]\n"

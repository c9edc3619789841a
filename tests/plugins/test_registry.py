import pytest
from helpers import python, write_text

from majl_plugins import MajlError
from majl_plugins.cli.main import main
from majl_plugins.plugins.registry import installed

OFFER = """
from majl_plugins import hookimpl

@hookimpl
def majl_separators():
    return {{"{name}": lambda: 1 / 0}}
"""


@pytest.fixture
def install(tmp_path, monkeypatch, registry):
    def install_package(name, source):
        write_text(tmp_path / f"{name}.py", source)
        details = tmp_path / f"{name}-1.dist-info"
        write_text(details / "METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        write_text(details / "entry_points.txt", f"[majl]\nplugin = {name}\n")
        monkeypatch.syspath_prepend(tmp_path)
        installed.cache_clear()

    return install_package


def test_faulty_plugins_are_listed_and_the_others_work(install, capsys):
    install("broken_import", "import not_installed_anywhere")
    install("wrong_answer", OFFER.format(name="x").replace("return {", "return {1: 2, "))
    install("misspelt_hook", OFFER.format(name="y").replace("separators", "seperators"))
    install("sound_package", OFFER.format(name="fine"))
    assert main(["plugins"]) == 0
    listing = " ".join(capsys.readouterr().out.split())
    assert "fine sound_package" in listing and "dwhs built in" in listing
    assert "broken_import (broken_import) failed to load: ModuleNotFoundError" in listing
    assert "must return a dict" in listing and "majl_seperators" in listing


def test_a_name_offered_twice_names_both_packages(install):
    install("first_twin", OFFER.format(name="twin"))
    install("second_twin", OFFER.format(name="twin"))
    install("usurper", OFFER.format(name="identity"))
    with pytest.raises(MajlError, match=r"offered twice: \w+_twin and \w+_twin"):
        installed().factory("separator", "twin")
    assert type(installed().create("separator", "identity", {})).__name__ == "Identity"
    assert any("built in and usurper" in problem for problem in installed().problems)


def test_listing_imports_no_network_library():
    code = "import sys; from majl_plugins.cli.main import main; main(['plugins']); "
    code += "sys.exit('torch' in sys.modules)"
    assert python("-c", code).returncode == 0


def test_the_check_command(capsys, monkeypatch):
    monkeypatch.setattr("majl_plugins.models.checks.has_fast_bf16", lambda _: False)
    assert main(["plugins", "--check", "identity"]) == 0
    assert "skipped mixed precision: this CPU has no bfloat16" in capsys.readouterr().out
    monkeypatch.setattr("majl_plugins.models.checks.has_fast_bf16", lambda _: True)
    assert main(["plugins", "--check", "identity"]) == 0
    assert capsys.readouterr().out.count("  ok ") == 7
    assert main(["plugins", "--check", "unet", "--args", "{widht: 4}"]) == 1
    assert "Did you mean 'width'" in capsys.readouterr().err

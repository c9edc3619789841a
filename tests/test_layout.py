import ast

from helpers import ROOT, python

import majl_plugins


def test_every_public_name_loads():
    assert all(callable(getattr(majl_plugins, name)) for name in majl_plugins.__all__)


def test_importing_the_package_loads_none_of_it():
    code = (
        "import sys, majl_plugins; print([name for name in sys.modules if 'majl_plugins.' in name"
    )
    code += " or name in ('torch', 'numpy')])"
    assert python("-c", code).stdout == "[]\n"


def private_imports(source):
    """What a script imports of the package, beyond its public names."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    public = {f"majl_plugins.{name}" for name in majl_plugins.__all__}
    return [name for name in names if name.startswith("majl_plugins.") and name not in public]


def test_scripts_that_people_copy_import_only_public_names():
    assert private_imports("from majl_plugins import cli, train\nimport majl_plugins.nn") == [
        "majl_plugins.cli",
        "majl_plugins.nn",
    ]
    scripts = [*ROOT.glob("recipes/**/*.py"), *ROOT.glob("docs/example_*/*.py")]
    found = {
        script.relative_to(ROOT).as_posix(): private_imports(script.read_text("utf-8"))
        for script in scripts
        # Benchmarks measure the package's insides, and nobody starts from one.
        if script.parent.name != "benchmarks"
    }
    assert {script: names for script, names in found.items() if names} == {}

from helpers import python

import majl_plugins


def test_every_public_name_loads():
    assert all(callable(getattr(majl_plugins, name)) for name in majl_plugins.__all__)


def test_importing_the_package_loads_none_of_it():
    code = (
        "import sys, majl_plugins; print([name for name in sys.modules if 'majl_plugins.' in name"
    )
    code += " or name in ('torch', 'numpy')])"
    assert python("-c", code).stdout == "[]\n"

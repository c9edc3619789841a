"""Using part of a package whose own import would fail, or would load much else."""

import importlib.util
from functools import cache
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path
from types import ModuleType

from majl_plugins.core.errors import MajlError


def is_installed(name: str) -> bool:
    """Whether pip has installed a package of that name. Nothing is imported."""
    try:
        return distribution(name) is not None
    except PackageNotFoundError:
        return False


def package_folder(package: str, purpose: str) -> Path:
    """Where a package is installed; it is not imported."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise MajlError(f"{purpose} needs {package}: pip install {package}")
    return Path(spec.origin).parent


@cache
def import_alone(package: str, module: str, purpose: str) -> ModuleType:
    """One of a package's modules, without the package's `__init__`."""
    path = package_folder(package, purpose) / f"{module}.py"
    spec = importlib.util.spec_from_file_location(f"{package}_{module}", path)
    assert spec is not None and spec.loader is not None
    loaded = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded

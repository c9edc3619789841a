"""Puts the package, without the weights that only PyTorch reads, into the wheel and the sdist."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class IncludePackage(BuildHookInterface):
    """In a clone the package lies beside this folder, and in an sdist inside it."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root)
        home = root if (root / "PKG-INFO").is_file() else root.parent
        for path in sorted(home.glob("majl_plugins/**/*")):
            is_loadable = path.parent.name != "weights" or path.suffix != ".safetensors"
            if path.is_file() and path.suffix != ".pyc" and is_loadable:
                build_data["force_include"][str(path)] = path.relative_to(home).as_posix()

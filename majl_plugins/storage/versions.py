"""The format version that every stored file carries."""

from pathlib import Path

from majl_plugins.core.errors import MajlError


def check_version(path: Path, found: object, supported: int) -> None:
    """Refuse a stored format version that this release cannot read."""
    if not isinstance(found, int) or found < 1:
        raise MajlError(f"{path}: damaged: it has no valid format version.")
    if found > supported:
        raise MajlError(
            f"{path}: format version {found} is newer than this release reads ({supported}). "
            "Upgrade MAJL."
        )

"""Published files, fetched once into PyTorch's cache and checked whenever they are used."""

import hashlib
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from majl_plugins.core.errors import MajlError
from majl_plugins.storage.atomic import atomic_path

_TIMEOUT_SECONDS = 20
_BLOCK_BYTES = 1 << 16


class _FetchError(Exception):
    """Not an `OSError`, which would be taken for a fault of the disk."""


@dataclass(frozen=True)
class Download:
    """`sha256` is the file's digest, or as much of its start as the publisher gives."""

    url: str
    sha256: str

    @property
    def path(self) -> Path:
        """Its place in the cache. Other PyTorch tools keep the same file there."""
        # As `torch.hub.get_dir()`, whose import would make listing the plugins slow.
        cache = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "torch")
        home = Path(os.environ.get("TORCH_HOME", cache)).expanduser()
        return home / "hub" / "checkpoints" / self.url.rpartition("/")[2]

    def matches(self, path: Path) -> bool:
        """Whether that file is this one."""
        try:
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest().startswith(self.sha256)
        except OSError:
            return False


def fetch(downloads: Sequence[Download], purpose: str) -> list[Path]:
    """The cached files. Those that are missing or damaged are downloaded first."""
    missing = [download for download in downloads if not download.matches(download.path)]
    for index, download in enumerate(missing):
        try:
            _download(download)
        except _FetchError as error:
            urls = "".join(f"\n  {item.url}" for item in missing[index:])
            state = "is damaged, and" if download.path.exists() else "is not in the cache, and"
            raise MajlError(
                f"{purpose} needs {download.path.name}, which {state} could not be downloaded: "
                f"{error}. Get{urls}\nand save into {download.path.parent}"
            ) from error
    return [download.path for download in downloads]


def _download(download: Download) -> None:
    if os.environ.get("MAJL_OFFLINE", "0") not in ("", "0"):
        raise _FetchError("MAJL_OFFLINE is set")
    print(f"Downloading {download.url} into {download.path.parent}", file=sys.stderr)
    with atomic_path(download.path) as temporary:
        with temporary.open("wb") as file:
            file.writelines(_blocks(download))
        if not download.matches(temporary):
            raise _FetchError("what arrived does not match its checksum")


def _blocks(download: Download) -> Iterator[bytes]:
    from http.client import HTTPException
    from urllib.request import Request, urlopen

    from tqdm import tqdm

    try:
        request = Request(download.url, headers={"User-Agent": "majl"})
        with urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
            name, size = download.path.name, response.length
            with tqdm(desc=name, total=size, unit="B", unit_scale=True) as bar:
                while block := response.read(_BLOCK_BYTES):
                    bar.update(len(block))
                    yield block
    except (OSError, HTTPException) as error:
        raise _FetchError(getattr(error, "reason", None) or error) from error

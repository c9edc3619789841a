"""The one downloader. It resumes a cut transfer, and only a verified file gets its final name."""

import hashlib
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit

from majl_plugins.core.errors import MajlError, explained
from majl_plugins.storage.atomic import folder_lock

_TIMEOUT_SECONDS = 20
# A busy server is asked again, after a pause that doubles each time.
_BUSY, _PAUSE_SECONDS = (408, 429, 500, 502, 503, 504), 0.5
_CHECKSUM = re.compile(r"md5:[0-9a-f]{32}|(sha256:)?[0-9a-f]{8,64}|")
_BAR: dict[str, Any] = {"unit": "B", "unit_scale": True, "disable": None}
_PARTIAL_CONTENT, _PAST_THE_END = 206, 416


class DownloadError(Exception):
    """Why a file did not arrive. Not an `OSError`, which would be taken for a fault of the disk."""


@dataclass(frozen=True)
class Download:
    """A published file, as `TrainedWeights` lists it.

    Args:
        url: An `https://` or `http://` address, or `hf://owner/repo[@revision]/file`.
        checksum: The file's SHA-256 in hex, or as much of its start as the publisher gives, or
            `md5:` and its MD5. Without one, only the length is checked.
        size: Its length in bytes, which the first use announces, or None.

    >>> Download("https://example.org/tenor.safetensors?download=1", "9f86d081", 5_000_000).name
    'tenor.safetensors'
    """

    url: str
    checksum: str = ""
    size: int | None = None

    def __post_init__(self) -> None:
        if not _CHECKSUM.fullmatch(self.checksum.lower()):
            raise MajlError(
                f"{self.checksum}: not a checksum. Give a SHA-256 in hex, or md5: and an MD5."
            )

    @property
    def name(self) -> str:
        """The file's name in its address."""
        return PurePosixPath(unquote(urlsplit(self.url).path).replace("\\", "/")).name

    def matches(self, path: Path) -> bool:
        """Whether that file is this one, by its checksum or else by its size."""
        algorithm, _, expected = self.checksum.lower().rpartition(":")
        try:
            with path.open("rb") as file:
                if not expected:
                    return self.size in (None, os.fstat(file.fileno()).st_size)
                digest = hashlib.file_digest(file, algorithm or "sha256")
        except OSError:
            return False
        return digest.hexdigest().startswith(expected)


def is_offline() -> bool:
    """Whether the user has forbidden all use of the network."""
    return os.environ.get("MAJL_OFFLINE", "").lower() not in ("", "0", "false", "no")


def describe_size(size: int) -> str:
    """Such as `913 MB` or `4.7 GB`."""
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{max(round(size / 1e6), 1)} MB"


def require_room(folder: Path, size: int) -> None:
    """Refuse at once what would fill the disk."""
    if size > (free := shutil.disk_usage(folder).free):
        raise MajlError(
            f"{folder}: has {describe_size(free)} free, and {describe_size(size)} are needed."
        )


def download_to(download: Download, path: Path, title: str = "") -> None:
    """Fetch over HTTP. What has arrived waits in a hidden file, from which a later call resumes."""
    from requests import RequestException
    from urllib3.exceptions import HTTPError

    if is_offline():
        raise DownloadError("MAJL_OFFLINE is set")
    part, version = (path.with_name(f".{path.name}.{end}") for end in ("part", "version"))
    with folder_lock(path), explained(f"{path}: cannot be written"):
        # An earlier command's start may be another file's, so a mismatch then gets a second try.
        tries, furthest = 1 + part.exists(), _size(part)
        # Another command may have fetched it while this one waited.
        while not download.matches(path):
            try:
                _receive(download.url, part, version, title or path.name)
            except (RequestException, HTTPError) as error:
                if _size(part) <= furthest:
                    advice = ". The same command resumes it" if furthest else ""
                    raise DownloadError(f"the connection failed ({error}){advice}") from error
                furthest = _size(part)
                continue
            except KeyboardInterrupt as error:
                error.add_note("The same command resumes the download.")
                raise
            version.unlink(missing_ok=True)
            if download.matches(part):
                part.replace(path)
                return
            part.unlink()
            if not (tries := tries - 1):
                raise DownloadError("what arrived does not match its checksum")


def _size(file: Path) -> int:
    return file.stat().st_size if file.exists() else 0


def _receive(url: str, part: Path, version: Path, title: str) -> None:
    """Add to `part`, if the server still has the `version` that it began with."""
    import requests
    from tqdm import tqdm
    from urllib3 import Retry

    headers = {"User-Agent": "majl", "Accept-Encoding": "identity"}
    if start := _size(part):
        headers["Range"] = f"bytes={start}-"
        if _size(version):
            headers["If-Range"] = version.read_text("latin-1")
    retry = Retry(total=6, connect=1, status_forcelist=_BUSY, backoff_factor=_PAUSE_SECONDS)
    with requests.Session() as session:
        for scheme in ("http://", "https://"):
            session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=retry))
        with session.get(url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS) as response:
            if start and response.status_code == _PAST_THE_END:
                return
            if not response.ok:
                raise DownloadError(f"the server answered {response.status_code} {response.reason}")
            if response.status_code != _PARTIAL_CONTENT:
                start, about = 0, response.headers
                version.write_text(about.get("Last-Modified") or about.get("ETag", ""), "latin-1")
            require_room(part.parent, left := response.raw.length_remaining or 0)
            bar = tqdm(desc=title, initial=start, total=start + left, **_BAR)
            with bar, part.open("ab" if start else "wb") as file:
                while block := response.raw.read1(1 << 16):
                    bar.update(file.write(block))

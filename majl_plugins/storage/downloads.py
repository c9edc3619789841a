"""The one downloader. It resumes a cut transfer, and only a verified file gets its final name."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit

from majl_plugins.core.errors import MajlError
from majl_plugins.storage.atomic import folder_lock

_TIMEOUT_SECONDS = 20
_BLOCK_BYTES = 1 << 16
_CHECKSUM = re.compile(r"md5:[0-9a-f]{32}|(sha256:)?[0-9a-f]{8,64}|")
_PARTIAL_CONTENT, _PAST_THE_END = 206, 416


class DownloadError(Exception):
    """Why a file did not arrive. Not an `OSError`, which would be taken for a fault of the disk."""


class _CutError(DownloadError):
    """The connection failed, so asking again may help."""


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


def download_to(
    download: Download, path: Path, headers: Mapping[str, str] | None = None, title: str = ""
) -> None:
    """Fetch over HTTP. What has arrived waits in a hidden file, from which a later call resumes.

    `headers` are not sent on to where the server redirects. `title` names the progress bar.
    """
    if is_offline():
        raise DownloadError("MAJL_OFFLINE is set")
    if urlsplit(download.url).scheme not in ("http", "https"):
        raise DownloadError("its address does not start with https:// or http://")
    with folder_lock(path):
        # Another command may have fetched it while this one waited.
        if download.matches(path):
            return
        transfer = _Transfer(download, path, headers or {}, title or path.name)
        try:
            transfer.complete()
        except OSError as error:
            raise MajlError(f"{path}: cannot be written: {error.strerror or error}") from error
        except KeyboardInterrupt as error:
            error.add_note("The same command resumes the download.")
            raise


def require_room(folder: Path, size: int) -> None:
    """Refuse at once what would fill the disk."""
    if size > (free := shutil.disk_usage(folder).free):
        raise MajlError(
            f"{folder}: has {describe_size(free)} free, and {describe_size(size)} are needed."
        )


class _Transfer:
    def __init__(
        self, download: Download, path: Path, headers: Mapping[str, str], title: str
    ) -> None:
        self._download, self._path, self._headers, self._title = download, path, headers, title
        self._part = path.with_name(f".{path.name}.part")
        # The server's name for the version whose start has arrived.
        self._version = path.with_name(f".{path.name}.version")

    def complete(self) -> None:
        # What an earlier command left may be the start of another file, so that gets a second try.
        for _ in range(2 if self._arrived() else 1):
            self._receive_all()
            is_right = self._download.matches(self._part)
            if is_right:
                os.replace(self._part, self._path)
            self._part.unlink(missing_ok=True)
            self._version.unlink(missing_ok=True)
            if is_right:
                return
        raise DownloadError("what arrived does not match its checksum")

    def _arrived(self) -> int:
        return self._part.stat().st_size if self._part.exists() else 0

    def _receive_all(self) -> None:
        """Ask again for as long as each try gets further."""
        furthest = self._arrived()
        while True:
            try:
                return self._receive()
            except _CutError as error:
                if self._arrived() <= furthest:
                    advice = ". The same command resumes it" if self._arrived() else ""
                    raise DownloadError(f"{error}{advice}") from error
                furthest = self._arrived()

    def _receive(self) -> None:
        from tqdm import tqdm

        start, size = self._arrived(), self._download.size
        if (response := self._request(start)) is None:
            return
        with response:
            if response.status != _PARTIAL_CONTENT:
                start = 0
                version = response.headers.get("Last-Modified") or response.headers.get("ETag")
                self._version.write_text(version or "", "latin-1")
            total = size if response.length is None else start + response.length
            require_room(self._part.parent, (total or 0) - start)
            bar = tqdm(desc=self._title, initial=start, total=total, unit="B", unit_scale=True)
            with bar, self._part.open("ab" if start else "wb") as file:
                while block := _read(response):
                    bar.update(file.write(block))
                    if size is not None and file.tell() > 2 * size + _BLOCK_BYTES:
                        # Whatever this is, it is not the file, and must not fill the disk.
                        return
                if total is not None and file.tell() < total:
                    raise _CutError("the connection was cut")

    def _request(self, start: int) -> Any:
        """None if all of the file has arrived already."""
        from urllib.error import HTTPError
        from urllib.request import Request, urlopen

        with _connection_errors():
            request = Request(self._download.url, headers={"User-Agent": "majl"})
            for name, value in self._headers.items():
                request.add_unredirected_header(name, value)
            if start:
                request.add_header("Range", f"bytes={start}-")
                if self._version.exists() and (version := self._version.read_text("latin-1")):
                    request.add_header("If-Range", version)
            try:
                return urlopen(request, timeout=_TIMEOUT_SECONDS)
            except HTTPError as error:
                error.close()
                if start and error.code == _PAST_THE_END:
                    return None
                raise DownloadError(f"the server answered {error.code} {error.reason}") from error


def _read(response: Any) -> bytes:
    with _connection_errors():
        block: bytes = response.read1(_BLOCK_BYTES)
    return block


@contextmanager
def _connection_errors() -> Iterator[None]:
    from http.client import HTTPException

    try:
        yield
    except (OSError, HTTPException, ValueError) as error:
        raise _CutError(getattr(error, "reason", None) or error) from error

"""Addresses such as `hf://owner/repo@revision/file`, and their files in Hugging Face's cache.

`huggingface_hub` finds a file, signs the user in and files it. The bytes come through our
downloader, because the library neither verifies them nor resumes an earlier command's transfer.
"""

import logging
import os
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from majl_plugins.core.errors import MajlError
from majl_plugins.storage.downloads import Download, DownloadError, download_to, is_offline

logger = logging.getLogger(__name__)

# `pathlib` leaves one of the two slashes.
_SCHEME = re.compile(r"hf:[/\\]{1,2}")
_NAME = r"\w[\w.-]*"
_ADDRESS = re.compile(rf"({_NAME}/{_NAME})(?:@(refs/pr/\d+|[^/]+))?(?:/(.*))?")
_SHA256 = re.compile("[0-9a-f]{64}")
_TIMEOUT_SECONDS = 20

_WEIGHTS = (".safetensors", ".ckpt", ".pt", ".pth", ".th", ".bin")
# In this order, the files that make a repository's model: SpeechBrain's, Asteroid's, ours,
# Open-Unmix's and a bag of Demucs.
_LAYOUTS = (
    r"(encoder|masknet|decoder)\.ckpt",
    r"pytorch_model\.bin",
    r"model\.safetensors",
    r"(vocals|drums|bass|other)(-\w+)?\.pth",
    r"[0-9a-f]{8}\.safetensors",
)
_SETTINGS = re.compile(r".+\.ya?ml|separator\.json")


class _UnreachableError(DownloadError):
    """The hub gave no answer, so its cache has to do."""


class _Address(NamedTuple):
    repository: str
    revision: str
    file: PurePosixPath


def is_address(source: object) -> bool:
    """Whether it is meant as an address, well formed or not."""
    return bool(_SCHEME.match(str(source)))


def hub_path(source: str | os.PathLike[str]) -> Path:
    """The cached file, or folder of files, that holds an address's model.

    Only weights and the settings beside them are fetched, and never code.
    """
    address = _parse(source)
    try:
        try:
            return _gather(address, _listing(address), is_online=True)
        except _UnreachableError as error:
            if not (cached := _cached_listing(address)):
                raise DownloadError(f"it is not in the cache, and {error}") from error
            if not _must_stay_offline():
                logger.warning("%s: %s. The cached copy is used.", source, error)
            return _gather(address, cached, is_online=False)
    except DownloadError as error:
        raise MajlError(f"{source}: {error}.") from error


def cached_file(download: Download) -> Path | None:
    """Where the cache has that file, if it does. The hub is not asked."""
    return _cached(_parse(download.url))


def fetch_file(download: Download) -> Path:
    """Download one file into the cache, in place of any damaged copy."""
    return _fetch(_parse(download.url), download)


def client_command(download: Download) -> str:
    """The command of the hub's own client that puts the file into the same cache."""
    repository, revision, file = _parse(download.url)
    pinned = [] if revision == "main" else ["--revision", revision]
    return shlex.join(["hf", "download", repository, str(file), *pinned])


def _parse(source: str | os.PathLike[str]) -> _Address:
    found = _ADDRESS.fullmatch(_SCHEME.sub("", str(source), count=1).replace("\\", "/"))
    parts = unquote(found[0]).replace("@", "/").split("/") if found else [".."]
    if not found or ".." in parts:
        raise MajlError(f"{source}: an address has the form hf://owner/repo[@revision][/file].")
    file = PurePosixPath((found[3] or "").strip("/"))
    return _Address(found[1], unquote(found[2] or "main"), file)


def _gather(address: _Address, listing: list[PurePosixPath], is_online: bool) -> Path:
    is_file = address.file in listing
    folder = address.file.parent if is_file else address.file
    names = sorted(file.name for file in listing if file.parent == folder)
    weights = [name for name in names if name.lower().endswith(_WEIGHTS)]
    if not is_file and not any(folder in file.parents for file in listing):
        place = "the repository" if is_online else "the cached copy"
        raise DownloadError(f"{place} has no such file or folder")
    chosen = [address.file.name] if is_file else _model_among(weights, names)
    settings = [name for name in names if _SETTINGS.fullmatch(name) and chosen[0] in weights]
    if len(chosen) == 1 < len(weights):
        settings = [name for name in settings if Path(chosen[0]).stem.lower() in name.lower()]
    files = [address._replace(file=folder / name) for name in (*settings, *chosen)]
    last = [_fetch(file) if is_online else _cached(file) for file in files][-1]
    assert last is not None
    return last if len(chosen) == 1 else last.parent


def _model_among(weights: list[str], names: list[str]) -> list[str]:
    for layout in _LAYOUTS:
        if found := [name for name in weights if re.fullmatch(layout, name)]:
            return found
    candidates = weights or [name for name in names if name.endswith(".onnx")]
    if not candidates:
        raise DownloadError("holds no file of weights. If they are in a folder, add its name")
    if len(candidates) > 1:
        listed = ", ".join(candidates[:8])
        raise DownloadError(f"holds {len(candidates)} files of weights. Add one's name: {listed}")
    return candidates


def _listing(address: _Address) -> list[PurePosixPath]:
    with _asking() as hub:
        about = hub.HfApi().model_info(
            address.repository, revision=address.revision, timeout=_TIMEOUT_SECONDS
        )
    files = [PurePosixPath(sibling.rfilename) for sibling in about.siblings or ()]
    return [file for file in files if not re.search(r"^/|\.\./|[\\:]", str(file))]


def _cached_listing(address: _Address) -> list[PurePosixPath]:
    reference = _folder(address) / "refs" / address.revision
    commit = reference.read_text("ascii").strip() if reference.is_file() else address.revision
    snapshot = _folder(address) / "snapshots" / commit
    files = filter(Path.is_file, snapshot.rglob("*"))
    return [PurePosixPath(file.relative_to(snapshot).as_posix()) for file in files]


def _cached(address: _Address) -> Path | None:
    found = _library().try_to_load_from_cache(
        address.repository, str(address.file), revision=address.revision
    )
    return Path(found) if isinstance(found, str) else None


def _fetch(address: _Address, expected: Download | None = None) -> Path:
    repository, file, revision = address.repository, str(address.file), address.revision
    with _asking() as hub:
        url = hub.hf_hub_url(repository, file, revision=revision)
        about = hub.get_hf_file_metadata(url)
        if not all(re.fullmatch(r"[\w-]+", part or "") for part in (about.etag, about.commit_hash)):
            raise _UnreachableError("what answered is not a hub")
        is_signed = urlsplit(about.location)[:2] != urlsplit(url)[:2]
        headers = {} if is_signed else hub.utils.build_hf_headers()
    # A large file's tag is its SHA-256.
    stated = about.etag if _SHA256.fullmatch(about.etag) else ""
    download = Download(about.location, stated, about.size)
    if expected and expected.checksum:
        if stated and _SHA256.fullmatch(expected.checksum) and stated != expected.checksum.lower():
            raise DownloadError("the hub now has a file with another checksum")
        download = replace(download, checksum=expected.checksum)
    filed = _cached(address._replace(revision=about.commit_hash))
    if expected or not filed:
        download_to(download, _folder(address) / "blobs" / about.etag, headers, address.file.name)
        if filed:
            filed.unlink()
    with _asking() as hub:
        return Path(hub.hf_hub_download(repository, file, revision=revision))


def _folder(address: _Address) -> Path:
    name = f"models--{address.repository.replace('/', '--')}"
    return Path(_library().constants.HF_HUB_CACHE, name)


def _must_stay_offline() -> bool:
    return is_offline() or _library().constants.HF_HUB_OFFLINE


@contextmanager
def _asking() -> Iterator[Any]:
    """Yield the library, and put its errors in a user's words."""
    hub = _library()
    if _must_stay_offline():
        raise _UnreachableError(f"{'MAJL' if is_offline() else 'HF_HUB'}_OFFLINE is set")
    try:
        yield hub
    except DownloadError:
        raise
    except hub.errors.GatedRepoError as error:
        raise DownloadError("accept its terms on the hub, and run `hf auth login`") from error
    except hub.errors.RepositoryNotFoundError as error:
        raise DownloadError("no such repository. For a private one, run `hf auth login`") from error
    except hub.errors.RevisionNotFoundError as error:
        raise DownloadError("the repository has no such revision") from error
    except hub.errors.EntryNotFoundError as error:
        raise DownloadError("the repository has no such file") from error
    # Which HTTP library raises the others depends on the version.
    except Exception as error:
        reason = " ".join(str(error).split())[:200]
        raise _UnreachableError(f"the hub could not be reached ({reason})") from error


def _library() -> Any:
    try:
        import huggingface_hub
        import huggingface_hub.constants
        import huggingface_hub.errors
        import huggingface_hub.utils
    except ImportError as error:
        raise MajlError("An hf:// address needs its client: pip install huggingface_hub") from error
    return huggingface_hub

"""Addresses such as `hf://owner/repo@revision/file`, and their files in Hugging Face's cache."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

from majl_plugins.core.errors import MajlError, explained, reason_of
from majl_plugins.storage.downloads import Download, DownloadError, download_to, is_offline

logger = logging.getLogger(__name__)

# `pathlib` leaves one of the two slashes.
_SCHEME = re.compile(r"hf:[/\\]{1,2}")
_NAME = r"\w[\w.-]*"
_ADDRESS = re.compile(rf"({_NAME}/{_NAME})(?:@(refs/pr/\d+|[^/]+))?(?:/(.*))?")
_SHA256 = re.compile("[0-9a-f]{64}")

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
_CHANGED = "the hub now has a file with another checksum"
# The library's errors, in a user's words. Any other means that the hub was not reached.
_REFUSALS = {
    "GatedRepoError": "you must accept its terms on the hub, and run `hf auth login`",
    "RepositoryNotFoundError": "there is no such repository. If it is private, run `hf auth login`",
    "RevisionNotFoundError": "the repository has no such revision",
}


def is_address(source: object) -> bool:
    """Whether it is meant as an address, well formed or not."""
    return bool(_SCHEME.match(str(source)))


def parse_address(source: str | os.PathLike[str]) -> tuple[str, str, str]:
    """The repository, the revision, and the file or folder."""
    found = _ADDRESS.fullmatch(_SCHEME.sub("", str(source), count=1).replace("\\", "/"))
    if not found or ".." in unquote(found[0]).replace("@", "/").split("/"):
        raise MajlError(f"{source}: an address has the form hf://owner/repo[@revision][/file].")
    return found[1], unquote(found[2] or "main"), (found[3] or "").strip("/")


def hub_path(source: str | os.PathLike[str]) -> Path:
    """The cached file, or folder of files, that holds an address's model.

    Only weights and the settings beside them are fetched, and never code.
    """
    repository, revision, place = parse_address(source)
    with explained(str(source), DownloadError):
        try:
            with _asking() as hub:
                about = hub.HfApi().model_info(repository, revision=revision, timeout=20)
        except DownloadError as error:
            snapshot = _snapshot(repository, revision)
            if not (cached := list(filter(Path.is_file, snapshot.rglob("*")))):
                raise DownloadError(f"it is not in the cache, and {error}") from error
            if error.__cause__:
                logger.warning("%s: %s. The cached copy is used.", source, error)
            _, result = _model_files(place, [f.relative_to(snapshot).as_posix() for f in cached])
        else:
            wanted, result = _model_files(place, [each.rfilename for each in about.siblings or ()])
            for file in wanted:
                _fetch(repository, revision, file)
    return _snapshot(repository, revision) / result


def cached_file(download: Download) -> Path | None:
    """Where the cache has that file, if it does. The hub is not asked."""
    repository, revision, file = parse_address(download.url)
    return path if (path := _snapshot(repository, revision) / file).is_file() else None


def fetch_file(download: Download) -> Path:
    """Download one file into the cache, in place of any damaged copy."""
    if not download.matches(path := _fetch(*parse_address(download.url), download)):
        raise DownloadError(_CHANGED)
    return path


def _model_files(path: str, listing: list[str]) -> tuple[list[str], str]:
    """The files of the model at that path, and the file or folder that stands for them."""
    place = PurePosixPath(path)
    files = [PurePosixPath(each) for each in listing if not re.search(r"^/|\.\./|[\\:]", each)]
    folder = place.parent if place in files else place
    names = sorted(file.name for file in files if file.parent == folder)
    weights = [name for name in names if name.lower().endswith(_WEIGHTS)]
    if not any(folder in file.parents for file in files):
        raise DownloadError("the repository, or its cached copy, has no such file or folder")
    known = ([name for name in weights if re.fullmatch(layout, name)] for layout in _LAYOUTS)
    if not (chosen := [place.name] if place in files else next(filter(None, known), [])):
        if not (chosen := weights or [name for name in names if name.endswith(".onnx")]):
            raise DownloadError("holds no file of weights. If they are in a folder, add its name")
        if len(chosen) > 1:
            listed = ", ".join(chosen[:8])
            raise DownloadError(f"holds {len(chosen)} files of weights. Add one's name: {listed}")
    settings = [name for name in names if _SETTINGS.fullmatch(name) and chosen[0] in weights]
    if len(chosen) == 1 < len(weights):
        settings = [name for name in settings if Path(chosen[0]).stem.lower() in name.lower()]
    wanted = [str(folder / name) for name in (*settings, *chosen)]
    return wanted, wanted[-1] if len(chosen) == 1 else str(folder)


def _fetch(repository: str, revision: str, file: str, known: Download | None = None) -> Path:
    """A `known` file is only fetched if it is missing or damaged, so any copy is replaced."""
    with _asking() as hub:
        about = hub.get_hf_file_metadata(hub.hf_hub_url(repository, file, revision=revision))
        blob = _folder(repository) / "blobs" / about.etag
        filed = _snapshot(repository, Path(about.commit_hash).name) / file
    # A large file lies in a store, under its SHA-256. After a 503 or an interrupt, the library
    # deletes what has arrived. So our downloader brings the file to where the library finds it.
    is_large = _SHA256.fullmatch(about.etag) and "/resolve/" not in about.location
    if is_brought := is_large and (known or not filed.exists()):
        if known and _SHA256.fullmatch(known.checksum) and known.checksum != about.etag:
            raise DownloadError(_CHANGED)
        download_to(Download(about.location, about.etag), blob, filed.name)
        filed.unlink(missing_ok=True)
    with _asking() as hub:
        is_forced = bool(known) and not is_large
        hub.hf_hub_download(repository, file, revision=revision, force_download=is_forced)
    if is_brought and filed.is_file() and not filed.is_symlink():
        # Where there are no links, the library has made a copy.
        blob.unlink(missing_ok=True)
    return filed


def _folder(repository: str) -> Path:
    return Path(_library().constants.HF_HUB_CACHE, f"models--{repository.replace('/', '--')}")


def _snapshot(repository: str, revision: str) -> Path:
    reference = _folder(repository) / "refs" / revision
    commit = reference.read_text("ascii").strip() if reference.is_file() else revision
    return _folder(repository) / "snapshots" / commit


@contextmanager
def _asking() -> Iterator[Any]:
    hub = _library()
    if is_offline() or hub.constants.HF_HUB_OFFLINE:
        raise DownloadError(f"{'MAJL' if is_offline() else 'HF_HUB'}_OFFLINE is set")
    try:
        yield hub
    except Exception as error:
        unreachable = f"the hub could not be reached ({reason_of(error)})"
        raise DownloadError(_REFUSALS.get(type(error).__name__, unreachable)) from error


def _library() -> Any:
    try:
        import huggingface_hub.constants
    except ImportError as error:
        raise MajlError("An hf:// address needs its client: pip install huggingface_hub") from error
    return huggingface_hub

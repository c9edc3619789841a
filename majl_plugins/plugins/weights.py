"""Trained weights by name: the one record of a set, and the sets that MAJL itself offers.

Building a network by name never downloads. Only `TrainedWeights.paths` does.
"""

import hashlib
import os
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from majl_plugins.core.errors import MajlError
from majl_plugins.core.optional import is_installed, package_folder
from majl_plugins.plugins.builtin import PACKAGES
from majl_plugins.plugins.hooks import hookimpl
from majl_plugins.storage import hub
from majl_plugins.storage.downloads import (
    Download,
    DownloadError,
    describe_size,
    download_to,
    is_offline,
)

_FOLDER = Path(__file__).parents[1] / "weights"
SHIPPED_MODEL = _FOLDER / "vocals.safetensors"
NAMED_MODELS = {
    "shipped": SHIPPED_MODEL,
    "karaoke": _FOLDER / "karaoke.safetensors",
    "piano": _FOLDER / "piano.safetensors",
    "bass": _FOLDER / "bass.safetensors",
    "drums": _FOLDER / "drums.safetensors",
}

KINDS = ("model", "separator", "pitch estimator", "encoder")
_DEMUCS = "https://dl.fbaipublicfiles.com/demucs/hybrid_transformer/"
_OPEN_UNMIX = "https://zenodo.org/records/3370489/files/"
_DASHENG = "https://zenodo.org/records/11511780/files/"


class InPackage(NamedTuple):
    """A file of another installed package, which is not imported."""

    package: str
    file: str


@dataclass(frozen=True)
class TrainedWeights:
    """A set of trained weights, which the hook `majl_weights` offers under a name.

    Args:
        files: The model file or checkpoint, then any configuration that came with it. Each is a
            path, or a `Download` that is fetched at the first use. Without files, the network
            brings its own weights.
        terms: What users may do with them. The first download says it.
        kind: `model` for a MAJL model file or export. For the checkpoint of one network:
            `separator`, `pitch estimator` or `encoder`.
        plugin: That network's name, unless it is the name of the weights too.
        arguments: Its arguments, on top of those that the checkpoint gives.
        package: The pip package that has to be installed before anything is fetched.
        wanted: In place of `files`, the file that a user has to give, in words.
        is_slow: Whether the first download warns that a CPU will be slow.

    >>> TrainedWeights(["tenor.safetensors"], terms="CC BY 4.0").describe()
    'trained; installed; terms: CC BY 4.0'
    """

    files: Sequence[Download | InPackage | str | os.PathLike[str]] = ()
    terms: str = "none stated"
    kind: str = "model"
    plugin: str | None = None
    arguments: Mapping[str, Any] = field(default_factory=dict)
    package: str | None = None
    wanted: str | None = None
    is_slow: bool = False

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"kind must be one of {KINDS}, not {self.kind!r}")
        files = self.files
        listed = [files] if isinstance(files, str | os.PathLike | Download) else list(files)
        if self.kind == "model" and not listed:
            raise ValueError("a model needs its file")
        given = tuple(Download(f) if isinstance(f, str) and "://" in f else f for f in listed)
        object.__setattr__(self, "files", given)

    @property
    def downloads(self) -> list[Download]:
        """Those of the files that come from the network."""
        return [file for file in self.files if isinstance(file, Download)]

    @property
    def loads_itself(self) -> bool:
        """Whether the network always starts from its trained weights."""
        return not (self.files or self.wanted)

    def check_installed(self, title: str) -> None:
        """Say what to install, before anything is downloaded. `title` starts the message."""
        if self.package and not is_installed(self.package):
            raise MajlError(f"{title} needs another package: pip install {self.package}")

    def paths(self, title: str) -> list[Path]:
        """The files on this machine. Those that are missing or damaged are downloaded first."""
        self.check_installed(title)
        cached = {download: cache_path(download) for download in self.downloads}
        missing = [item for item, path in cached.items() if not (path and item.matches(path))]
        if missing and not is_offline():
            print(self._notice(title, missing), file=sys.stderr)
        for index, download in enumerate(missing):
            try:
                if hub.is_address(download.url):
                    cached[download] = hub.fetch_file(download)
                elif path := cached[download]:
                    download_to(download, path)
            except DownloadError as error:
                raise _failure(title, missing[index:], error) from error

        def path_of(file: Any) -> Path:
            if isinstance(file, InPackage):
                return package_folder(file.package, title) / file.file
            return Path(cached.get(file) or file)

        return [path_of(file) for file in self.files]

    def describe(self) -> str:
        """One line: whether they are trained and installed, and their terms."""
        state = f"needs {self.wanted}" if self.wanted else "trained"
        if self.package and not is_installed(self.package):
            return f"{state}; not installed (pip install {self.package}); terms: {self.terms}"
        if self.downloads:
            is_cached = all(map(_is_cached, self.downloads))
            state += ", downloaded" if is_cached else ", downloads when first used"
        return f"{state}; installed; terms: {self.terms}"

    def _notice(self, title: str, missing: Sequence[Download]) -> str:
        sizes = [download.size or 0 for download in missing]
        amount = describe_size(sum(sizes)) if all(sizes) else "its weights"
        lines = [f"{title} downloads {amount}, once. Terms: {self.terms}."]
        if self.is_slow:
            lines.append("It is a large network, which will be slow on a CPU.")
        if not all(download.checksum for download in missing):
            lines.append("No checksum is known, so only the length is checked.")
        return "\n".join([*lines, *(f"Downloading {download.url}" for download in missing)])


def cache_path(download: Download) -> Path | None:
    """Where the file is kept. On a hub, that is only known once it has been fetched."""
    if hub.is_address(download.url):
        return hub.cached_file(download)
    # As `torch.hub.get_dir()`, whose import would make listing the plugins slow.
    cache = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "torch")
    folder = Path(os.environ.get("TORCH_HOME", cache)).expanduser() / "hub" / "checkpoints"
    # These packages keep the same files there. Other names, such as model.pt, could clash.
    if not download.url.startswith((_DEMUCS, _OPEN_UNMIX, _DASHENG)):
        origin = download.url.replace(download.name, "")
        folder /= f"majl-{hashlib.sha256(origin.encode()).hexdigest()[:12]}"
    return folder / download.name


def _is_cached(download: Download) -> bool:
    if hub.is_address(download.url) and not is_installed("huggingface_hub"):
        return False
    path = cache_path(download)
    return path is not None and path.is_file()


def _failure(title: str, missing: Sequence[Download], error: DownloadError) -> MajlError:
    first, path = missing[0], cache_path(missing[0])
    state = "is damaged" if _is_cached(first) else "is not in the cache"
    if path is None or hub.is_address(first.url):
        advice = "This fills the cache too:"
        for download in filter(lambda each: hub.is_address(each.url), missing):
            repository, revision, file = hub.parse_address(download.url)
            words = ["hf", "download", repository, file, "--revision", revision]
            advice += f"\n  {shlex.join(words)}"
    else:
        urls = "".join(f"\n  {download.url}" for download in missing)
        advice = f"Get{urls}\nand save into {path.parent}"
    return MajlError(
        f"{title} needs {first.name}, which {state}, and could not be downloaded: {error}. {advice}"
    )


def _separator(name: str, terms: str, *files: Download | InPackage, **more: Any) -> TrainedWeights:
    return TrainedWeights(files, terms, "separator", package=PACKAGES[name], **more)


def _demucs(size: int, sha256_by_name: Mapping[str, str]) -> TrainedWeights:
    files = [
        Download(f"{_DEMUCS}{name}-{sha256[:8]}.th", sha256, size)
        for name, sha256 in sha256_by_name.items()
    ]
    terms = "MIT code, weights for scientific purposes only"
    return _separator("htdemucs", terms, *files, is_slow=True)


def _open_unmix(source: str, sha256: str) -> Download:
    return Download(f"{_OPEN_UNMIX}{source}-{sha256[:8]}.pth", sha256)


def _separators() -> dict[str, TrainedWeights]:
    # A commit is pinned, so that an edit by the author cannot break a checksum.
    karaoke = "hf://becruily/mel-band-roformer-karaoke@0c149975cfaa261c7d87baf54330a9da85bcf888"
    vocals = "hf://KimberleyJSN/melbandroformer@ac9b0614ab3cd7f77219e18ba494dfd93956c348"
    return {
        "spleeter": _separator("spleeter", "MIT; a third party's conversion of Deezer's weights"),
        "htdemucs": _demucs(
            84_141_911,
            {"955717e8": "8726e21a993978c7ba086d3872e7608d7d5bfca646ca4aca459ffda844faa8b4"},
        ),
        "htdemucs_6s": _demucs(
            54_996_327,
            {"5c90dfd2": "34c22ccb381c6f9fdbf324f04e1e2fe21aaaf293f5ded163a162697ff9a02ddd"},
        ),
        "htdemucs_ft": _demucs(
            84_141_271,
            {
                "f7e0c4bc": "ba3fe64ae8ef66ac9a4857222ce48efbdc5eb3ad375cb79dd13debee5aaa4066",
                "d12395a8": "e57c48e6b0e38af4f7118d7bd08c49f0a0c0edf7d09143bdd902ea0d237303e6",
                "92cfc3b6": "ef3bcb9c8b40d14ae5d51b6db2587339cc12c6b77c0be151ce6d69002e087bf2",
                "04573f0d": "f3cf25b222c4eed7cd49dd8b2c9597d50c18bd154090f7b919cfa5f93cf22c49",
            },
        ),
        "openunmix": _separator(
            "openunmix",
            "MIT",
            _open_unmix(
                "vocals", "b62c91cedbc7a066f1778ead5b5cecb377aa3a46a31af1cce7c5c8769339d083"
            ),
            _open_unmix("drums", "9619578f"),
            _open_unmix("bass", "8d85a5bd"),
            _open_unmix("other", "b52fbbf7"),
        ),
        "bs_roformer": _separator(
            "bs_roformer",
            "MIT code, each checkpoint has its own",
            wanted="a checkpoint and its YAML file",
        ),
        "mel_roformer": _separator(
            "mel_roformer",
            "MIT, by Kimberley Jensen",
            Download(
                f"{vocals}/MelBandRoformer.ckpt",
                "87201f4d31afb5bc79993230fc49446918425574db48c01c405e44f365c7559e",
                913_106_900,
            ),
            InPackage("mel_band_roformer", "configs/config_vocals_mel_band_roformer.yaml"),
            is_slow=True,
        ),
        "mel_roformer_karaoke": _separator(
            "mel_roformer_karaoke",
            "no licence stated; ask its author, becruily, before commercial use",
            Download(
                f"{karaoke}/mel_band_roformer_karaoke_becruily.ckpt",
                "d3aa262ac01df870b9fc033e9c7b6cad33fe04fc9c148b6c40841326a515a0e0",
                1_719_139_254,
            ),
            Download(
                f"{karaoke}/config_karaoke_becruily.yaml",
                "cd37b0dcc285fc22d88090415722ac7127ee1d9ea2f3346c3b8d8fcc61e0c74b",
                1724,
            ),
            # Its configuration calls the first output Vocals.
            arguments={"sources": ["lead_vocals", "instrumental"], "target": "lead_vocals"},
            is_slow=True,
        ),
    }


def _estimators() -> dict[str, TrainedWeights]:
    def inside(package: str, file: str, plugin: str | None = None) -> TrainedWeights:
        files = [InPackage(package, f"assets/{file}")]
        return TrainedWeights(files, "MIT", "pitch estimator", plugin, package=package)

    sizes = ("full", "tiny")
    return {
        **{f"crepe_{size}": inside("torchcrepe", f"{size}.pth") for size in sizes},
        **{f"torchcrepe/{size}": inside("torchcrepe", f"{size}.pth", "crepe") for size in sizes},
        "fcpe": inside("torchfcpe", "fcpe_c_v001.pt"),
        "swiftf0": TrainedWeights((), "MIT", "pitch estimator", package=PACKAGES["swiftf0"]),
        "rmvpe": TrainedWeights(
            (), "those of the checkpoint", "pitch estimator", wanted="the checkpoint rmvpe.pt"
        ),
    }


@hookimpl
def majl_weights() -> dict[str, TrainedWeights]:
    """List the weights in this package, and those that others have published."""
    terms = "MIT, but some training data is non-commercial; see MAJL's model card"
    dasheng = {
        name: TrainedWeights(
            [Download(f"{_DASHENG}{name.lower()}.pt?download=1")],
            "those of Zenodo record 11511780",
            "encoder",
            "dasheng",
            package=PACKAGES["dasheng"],
        )
        for name in ("dasheng_base", "dasheng_06B", "dasheng_12B")
    }
    ours = {name: TrainedWeights([path], terms) for name, path in NAMED_MODELS.items()}
    return ours | _separators() | _estimators() | dasheng

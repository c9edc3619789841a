"""The datasets that are served without a form: their archives, and unpacking them safely."""

import re
import tarfile
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

from majl_plugins.core.errors import MajlError, explained, require
from majl_plugins.storage.atomic import (
    clear_leftovers,
    folder_lock,
    no_empty_folders,
    scratch_folder,
)
from majl_plugins.storage.downloads import Download, DownloadError, download_to, require_room

_LABROSA = "http://labrosa.ee.columbia.edu/projects/melody/"
_ZENODO = "https://zenodo.org/records/"
_MUSDB_TERMS = "academic and non-commercial use only"
_ENDING = re.compile(r"\.(zip|tar\.gz)$")
# The files that macOS adds.
_CLUTTER = re.compile(r"(^|/)(__MACOSX|\._|\.DS_Store)")


@dataclass(frozen=True)
class Archive:
    """It unpacks as `folder`, where the reader of `dataset` looks by itself."""

    dataset: str
    folder: str
    download: Download
    terms: str


# The MD5s are those that mirdata and Zenodo list. None is published for LabROSA's two archives.
ARCHIVES = {
    "mir1k": Archive(
        "mir1k",
        "MIR-1K",
        Download(
            "http://mirlab.org/dataset/public/MIR-1K.zip", "md5:3a4e5acd740110ae481a836460dabb6a"
        ),
        "none stated",
    ),
    "musdb18": Archive(
        "musdb18",
        "MUSDB18",
        Download(
            f"{_ZENODO}1117372/files/musdb18.zip",
            "md5:af06762477334799bfc5abf237648207",
            4_684_228_845,
        ),
        _MUSDB_TERMS,
    ),
    "musdb18hq": Archive(
        "musdb18",
        "MUSDB18-HQ",
        Download(
            f"{_ZENODO}3338373/files/musdb18hq.zip",
            "md5:12d4f2ecd55245a4688754dd76363103",
            22_656_664_047,
        ),
        _MUSDB_TERMS,
    ),
    "mdb_stem_synth": Archive(
        "mdb_stem_synth",
        "MDB-stem-synth",
        Download(
            f"{_ZENODO}1481172/files/MDB-stem-synth.tar.gz", "md5:31c1f6b4888e5fd108af91c69789a809"
        ),
        "CC BY-NC 4.0",
    ),
    "maestro": Archive(
        "maestro",
        "MAESTRO",
        Download(
            "https://storage.googleapis.com/magentadata/datasets/maestro/v3.0.0/maestro-v3.0.0.zip",
            "6680fea5be2339ea15091a249fbd70e49551246ddbd5ca50f1b2352c08c95291",
            108_445_099_632,
        ),
        "CC BY-NC-SA 4.0",
    ),
    "slakh": Archive(
        "slakh",
        "Slakh2100",
        Download(
            f"{_ZENODO}4599666/files/slakh2100_flac_redux.tar.gz",
            "md5:f4b71b6c45ac9b506f59788456b3f0c4",
        ),
        "CC BY 4.0",
    ),
    "babyslakh": Archive(
        "slakh",
        "babyslakh_16k",
        Download(
            f"{_ZENODO}4603870/files/babyslakh_16k.tar.gz", "md5:311096dc2bde7d61c97e930edbfc7f78"
        ),
        "CC BY 4.0",
    ),
    "adc2004": Archive(
        "adc2004", "ADC2004", Download(f"{_LABROSA}adc2004_full_set.zip"), "none stated"
    ),
    "mirex05": Archive(
        "mirex05", "MIREX05", Download(f"{_LABROSA}mirex05TrainFiles.zip"), "none stated"
    ),
}


def install_archive(archive: Archive, parent: Path, url: str | None = None) -> Path:
    """Download, verify and unpack it in `parent`. The dataset's folder appears whole or not at all.

    `url` is a mirror's. An archive that is in `parent` already is used, and is left there.
    """
    download, folder = archive.download, parent / archive.folder
    file, source = parent / download.name, replace(download, url=url or download.url)
    with no_empty_folders(parent), folder_lock(folder, wait=False):
        clear_leftovers(parent)
        was_there = file.exists()
        if was_there and not download.matches(file):
            raise MajlError(f"{file}: does not match the published checksum. Move it away.")
        try:
            if not was_there:
                download_to(source, file)
        except DownloadError as error:
            raise MajlError(
                f"{source.url}: could not be downloaded: {error}.\nOr get the file in another "
                f"way, save it as {file}, and run this again."
            ) from error
        try:
            _unpack(file, folder)
        except MajlError:
            # A verified archive is worth keeping for the next try, such as on a larger disk.
            if not (was_there or download.checksum):
                file.unlink()
            raise
        if not was_there:
            file.unlink()
    return folder


def _unpack(file: Path, folder: Path) -> None:
    with scratch_folder(folder) as scratch:
        content = scratch / "content"
        with explained(f"{file}: cannot be unpacked", Exception):
            if file.suffix == ".zip":
                with zipfile.ZipFile(file) as archive:
                    require_room(scratch, sum(item.file_size for item in archive.infolist()))
                    names = (name for name in archive.namelist() if not _CLUTTER.search(name))
                    archive.extractall(content, names)
            else:
                with tarfile.open(file, "r|*") as tar:
                    members = (entry for entry in tar if not _CLUTTER.search(entry.name))
                    tar.extractall(content, members, filter="data")
        require(entries := list(content.glob("*")), f"{file}: holds no files.")
        # Most archives keep all but a read-me in a folder of their own name.
        own = entries[0] if len(entries) == 1 else content / _ENDING.sub("", file.name)
        others = [entry for entry in entries if entry != own]
        if own.is_dir() and not any((own / entry.name).exists() for entry in others):
            content = own
            for entry in others:
                entry.rename(own / entry.name)
        if folder.is_dir():
            folder.rmdir()
        content.rename(folder)

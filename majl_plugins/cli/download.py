"""`majl download`."""

import argparse
import os
from dataclasses import replace
from pathlib import Path

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.text import one_line
from majl_plugins.data.archives import ARCHIVES, Archive, install_archive
from majl_plugins.data.datasets import where_from
from majl_plugins.storage.downloads import describe_size


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Download public datasets, verify them and unpack them where the recipes look. "
        "The same command resumes a download that was cut. Without a name, it lists them."
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="DATASET", help="mir1k, musdb18, maestro, ...")
    add("-o", "--output", type=Path, default=Path("data"), metavar="FOLDER", help="default: data")
    add("--url", help="a mirror's address for the archive, which must have the same checksum")
    add("--checksum", help="a SHA-256, or md5:HEX, in place of the one that MAJL knows")


def run(arguments: argparse.Namespace) -> int:
    """A dataset that is there already is left as it is."""
    if not arguments.names:
        print(*(f"{name:<16}{_describe(archive)}" for name, archive in ARCHIVES.items()), sep="\n")
        return 0
    if len(arguments.names) > 1 and (arguments.url or arguments.checksum):
        raise MajlError("--url and --checksum are for one dataset at a time.")
    parent = arguments.output.expanduser()
    for archive in [_archive(name) for name in arguments.names]:
        folder = parent / archive.folder
        if folder.is_dir() and any(folder.iterdir()):
            print(one_line(f"{folder} is there already. To fetch it again, move it away."))
            continue
        if os.path.lexists(folder) and not folder.is_dir():
            raise MajlError(f"{folder}: is in the way. Move it, or choose another -o.")
        if arguments.checksum:
            download = replace(archive.download, checksum=arguments.checksum, size=None)
            archive = replace(archive, download=download)
        print(_describe(archive), flush=True)
        install_archive(archive, parent, arguments.url)
        usual = filter(None, (os.environ.get("MAJL_DATA"), "data"))
        is_usual = any(parent.resolve() == Path(place).resolve() for place in usual)
        use = f"dataset: {archive.dataset}" if is_usual else f"--data_folder {folder}"
        print(one_line(f"Unpacked into {folder}. A recipe reads it with {use}"))
    return 0


def _archive(name: str) -> Archive:
    plain = {known.replace("_", ""): archive for known, archive in ARCHIVES.items()}
    if archive := plain.get(name.lower().replace("-", "").replace("_", "")):
        return archive
    if source := where_from(name):
        raise MajlError(f"MAJL cannot download {name}. Get it from {source}")
    raise unknown_name("dataset to download", name, ARCHIVES)


def _describe(archive: Archive) -> str:
    download = archive.download
    size = f", {describe_size(download.size)}" if download.size else ""
    check = "" if download.checksum else " No checksum is known, so only the ZIP's own are checked."
    return f"{archive.folder}{size}. Terms: {archive.terms}.{check}"

"""Finding a dataset's files by name, in whichever audio format they are kept."""

from pathlib import Path

from majl_plugins.audio.reader import AUDIO_SUFFIXES
from majl_plugins.core.errors import MajlError, explained, require


def visible(folder: Path) -> list[Path]:
    """A folder's entries in name order, without hidden ones such as macOS's `._` files."""
    require(folder.is_dir(), f"{folder}: no such folder.")
    with explained(f"{folder}: cannot be read"):
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))


def subfolders(folder: Path) -> list[Path]:
    """A folder's visible folders."""
    return [path for path in visible(folder) if path.is_dir()]


def audio_files(folder: Path) -> dict[str, Path]:
    """A folder's audio by name without extension. Of two formats, the lossless one wins."""
    found = [path for path in visible(folder) if path.suffix.lower() in AUDIO_SUFFIXES]
    found.sort(key=lambda path: AUDIO_SUFFIXES.index(path.suffix.lower()), reverse=True)
    return dict(sorted({path.stem: path for path in found}.items()))


def audio_file(folder: Path, name: str) -> Path:
    """The audio file of that name, which must exist."""
    found = audio_files(folder)
    require(name in found, f"{folder / name}.wav: no such audio file, in any format.")
    return found[name]


def label_file(audio: Path, *choices: Path) -> Path:
    """The first of the `choices` that exists. One must, as the labels of `audio`."""
    for path in filter(Path.is_file, choices):
        return path
    raise MajlError(f"{audio}: has no labels: {choices[0]} is missing.")


def audio_under(folder: Path) -> list[Path]:
    """The audio of a folder and of all the folders under it."""
    below = [
        path for inner in subfolders(folder) if not is_loop(inner) for path in audio_under(inner)
    ]
    return [*audio_files(folder).values(), *below]


def is_loop(folder: Path) -> bool:
    """Whether it is a link back to a folder above it."""
    return any(folder.samefile(parent) for parent in folder.parents)

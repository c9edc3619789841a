"""Where rendered audio is kept, so that audio rendered in another way is never taken for it."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import soundfile
from tqdm import tqdm

from majl_plugins.core.arrays import Floats
from majl_plugins.storage.atomic import atomic_path, write_bytes
from majl_plugins.storage.fingerprint import fingerprint, fingerprint_bytes

_STAMP = ".rendered"
_RENDERERS = ("synthesis/*.py", "augmentation.py", "vocal_effects.py")


def cache_folder(folder: Path, *settings: object) -> Path:
    """The first settings get the empty `folder` itself, and any others a subfolder of their own.

    The renderers' code counts as a setting, and so does the content of any file that one names.
    """
    code = [path for name in _RENDERERS for path in sorted(Path(__file__).parents[1].glob(name))]
    digest = fingerprint_bytes([ascii(_by_content([*settings, *code])).encode()]).encode()
    stamp = folder / _STAMP
    if not (folder.is_dir() and os.listdir(folder)):
        write_bytes(stamp, digest)
    is_own = stamp.is_file() and stamp.read_bytes() == digest
    return folder if is_own else folder / digest[:12].decode()


def render_missing(
    paths: Sequence[Path], rate: int, render: Callable[[range], Iterable[Floats]], at_once: int = 1
) -> None:
    """`render` gives the takes of some indices, each after writing any labels that it has."""
    batches = (range(len(paths))[start:][:at_once] for start in range(0, len(paths), at_once))
    missing = [batch for batch in batches if not all(paths[index].exists() for index in batch)]
    takes = (pair for batch in missing for pair in zip(batch, render(batch), strict=True))
    count = sum(map(len, missing))
    for index, audio in tqdm(takes, "Rendering", count, disable=not count or None):
        if not paths[index].exists():
            write_take(paths[index], audio, rate)


def write_take(path: Path, audio: Floats, rate: int) -> None:
    """Write (samples,) or (channels, samples) at a peak of 0.9."""
    with atomic_path(path) as temporary:
        soundfile.write(temporary, 0.9 * audio.T / max(np.abs(audio).max(), 1e-9), rate)


def _by_content(value: object) -> object:
    if isinstance(value, list | tuple):
        return [_by_content(item) for item in value]
    is_file = isinstance(value, str | Path) and os.path.isfile(value)
    return fingerprint(Path(str(value))) if is_file else value

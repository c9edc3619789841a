"""What a dataset's tracks hold, and which files in its folder they leave unused."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

from majl_plugins.audio.reader import AUDIO_SUFFIXES
from majl_plugins.core.text import one_line
from majl_plugins.core.track import Track
from majl_plugins.storage import reading_log

NO_REASON, LEFT_OUT = "no track refers to them", "left out of the split"


def kind_of(track: Track) -> str:
    """Its kind of label, in words."""
    if track.is_backing:
        return "accompaniment alone"
    has_stems = track.has_stems or any(part.audio for part in track.parts)
    labels = {"stems": has_stems, "pitch": track.has_pitch, "notes": bool(track.parts)}
    present = [name for name, is_present in labels.items() if is_present]
    if not present:
        return "no labels"
    is_solo = track.has_stems and not track.accompaniment and track.mixture == track.target
    kind = f"{present[0]} only" if len(present) == 1 else " and ".join(present)
    return f"{kind} (solo)" if is_solo else kind


def count_kinds(tracks: Sequence[Track]) -> str:
    """Such as `3 with stems and pitch, 1 with pitch only`."""
    counts = Counter(map(kind_of, tracks)).most_common()
    return ", ".join(f"{count} with {kind}" for kind, count in counts) or "no tracks"


def some_of(names: Sequence[str], most: int = 20) -> str:
    """The first few names, and a count of the others."""
    shown = one_line(", ".join(names[:most]))
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown


def files_of(track: Track) -> list[Path]:
    """Its audio files, and the label files that its readers are bound to."""
    stems = [source for part in track.parts for source in part.audio]
    if not track.mixture_sources:
        stems += [source for stem in track.stems for source in stem.audio]
    audio = (*track.mixture, *track.target, *track.accompaniment, *track.mixdown, *stems)
    labels = (path for reader in _readers(track) for path in bound_paths(reader))
    return [*(Path(source.path) for source in audio), *labels]


def leave_out(tracks: Iterable[Track], reason: str) -> None:
    """Record why the split has no place for these tracks."""
    for path in (path for track in tracks for path in files_of(track)):
        reading_log.pass_over(path, f"{LEFT_OUT}, because {reason}")


def roles_of(track: Track) -> dict[str, list[Path]]:
    """The track's files, under the name of its target, `accompaniment`, `mixture` and `pitch`."""
    audio = {
        track.target_name or "target": track.target,
        "accompaniment": track.accompaniment,
        "mixture": track.mixture,
        "compared with their sum": track.mixdown,
    }
    roles = {role: [Path(s.path) for s in own if s.gain > 0] for role, own in audio.items()}
    if taken := [Path(source.path) for source in track.target if source.gain < 0]:
        roles = {"mixture": roles["mixture"], "taken from it to give the target": taken}
    roles["pitch"] = bound_paths(track.pitch)
    return {role: list(dict.fromkeys(paths)) for role, paths in roles.items() if paths}


def unused_files(
    folder: Path, tracks: Sequence[Track], log: reading_log.ReadingLog
) -> dict[str, list[Path]]:
    """By the reason, with paths from `folder`. Hidden files are nobody's data.

    A manifest may lie anywhere, so only the folders that it draws on are searched.
    """
    used = {os.path.abspath(path) for track in tracks for path in files_of(track)}
    reasons = {os.path.abspath(path): reason for path, reason in log.passed_over.items()}
    if folder.is_dir():
        root = os.path.abspath(folder)
        present = _files_under(root, deep=True)
    else:
        root, homes = os.path.abspath(folder.parent), sorted({*map(os.path.dirname, used)})
        present = (path for home in homes for path in _files_under(home, deep=False))
    named = (path for path in reasons if os.path.isfile(path))
    used |= {os.path.abspath(path) for path in log.opened} - reasons.keys()
    # A plugin's reader may keep its label files to itself.
    knows_labels = all(bound_paths(reader) for track in tracks for reader in _readers(track))
    unused = defaultdict(list)
    for path in sorted({*present, *named} - used):
        if knows_labels or path in reasons or path.lower().endswith(AUDIO_SUFFIXES):
            places = (path, *map(str, Path(path).parents)) if reasons else ()
            reason = next((reasons[place] for place in places if place in reasons), NO_REASON)
            unused[reason].append(Path(path.removeprefix(root + os.sep)))
    return unused


def _readers(track: Track) -> list[object]:
    return [reader for reader in (track.pitch, *(part.notes for part in track.parts)) if reader]


def bound_paths(reader: object) -> list[Path]:
    """The label files that a dataset bound to this reader with `partial`."""
    bound = (*reader.args, *reader.keywords.values()) if isinstance(reader, partial) else ()
    return [item for item in bound if isinstance(item, Path)]


def _files_under(top: str, *, deep: bool) -> Iterator[str]:
    seen = {os.path.realpath(top)}
    for home, folders, files in os.walk(top, followlinks=True):
        yield from (os.path.join(home, name) for name in files if not name.startswith("."))
        inner = {os.path.realpath(os.path.join(home, name)): name for name in folders if deep}
        folders[:] = [name for real, name in inner.items() if real not in seen and name[0] != "."]
        seen.update(inner)

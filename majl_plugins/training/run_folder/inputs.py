"""What a run is made from, by content: each track's audio and labels, and the starting weights."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import numpy as np

from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import Track
from majl_plugins.data.inventory import some_of
from majl_plugins.data.loading import label_origin
from majl_plugins.inference.exported import model_path
from majl_plugins.plugins.weights import NAMED_MODELS
from majl_plugins.storage.fingerprint import fingerprint, fingerprint_bytes, fingerprints
from majl_plugins.training import distributed
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.corpus import Corpus
from majl_plugins.training.run_folder.folder import FINGERPRINTS


class Input(NamedTuple):
    """A digest of content, and the files that it was read from, as far as they are known."""

    digest: str
    files: Sequence[Path]


def fingerprint_inputs(settings: Settings, corpus: Corpus) -> dict[str, Input]:
    """By a description such as `the labels of amy_1_01`, which holds wherever the data moves."""
    own = [corpus.withheld.get(track.name, track) for track in corpus.train]
    tracks = {track.name: track for track in (*own, *corpus.valid, *corpus.test)}
    for dataset, others in {**corpus.other_tests, "validation": corpus.other_valid}.items():
        tracks |= {f"{dataset}/{track.name}": track for track in others}
    folder, listed = Path(settings.output_folder), list(tracks.values())
    audio = audio_fingerprints(listed, folder)
    labels = distributed.share(_label_fingerprint, listed, "Reading labels")
    inputs = {}
    for (name, track), heard, labelled in zip(tracks.items(), audio, labels, strict=True):
        inputs[f"the audio of {name}"] = Input(heard, _audio_files(track))
        origins = [label_origin(track.pitch, ""), *(label_origin(p.notes, "") for p in track.parts)]
        if labelled:
            files = [origin for origin in origins if isinstance(origin, Path)]
            inputs[f"the labels of {name}"] = Input(labelled, list(dict.fromkeys(files)))
    weights = _weight_files(settings)
    digests = distributed.on_main(lambda: fingerprints(weights.values(), folder / FINGERPRINTS))
    return inputs | {name: Input(digests[file], [file]) for name, file in weights.items()}


def audio_fingerprints(tracks: Sequence[Track], run_folder: Path) -> list[str]:
    """A digest of each track's audio files. Those that the run has met are not read again."""
    files = [_audio_files(track) for track in tracks]
    everything = [file for own in files for file in own]
    digests = distributed.on_main(lambda: fingerprints(everything, run_folder / FINGERPRINTS))
    return [fingerprint_bytes(digests[file].encode() for file in own) for own in files]


def describe_changes(
    recorded: Mapping[str, str], inputs: Mapping[str, Input], read_at: float = 0
) -> str:
    """The first few inputs that differ from the record, unless untouched since it was `read_at`."""
    changes = [f"{name} (gone)" for name in recorded if name not in inputs]
    for name, (digest, files) in inputs.items():
        if name not in recorded:
            changes.append(f"{name} (new)")
        elif recorded[name] != digest:
            stats = [file.stat() for file in files if file.exists()]
            if not stats or max(max(s.st_mtime, s.st_ctime) for s in stats) > read_at:
                changes.append(f"{name} ({files[0]})" if len(files) == 1 else name)
    return some_of(changes, 5)


def _audio_files(track: Track) -> list[Path]:
    stems = [source for part in track.parts for source in part.audio]
    sources = (*track.mixture, *track.target, *track.accompaniment, *stems)
    return list(dict.fromkeys(source.path for source in sources))


def _label_fingerprint(track: Track) -> str | None:
    """Of the values, since a dataset may keep its labels in any number of files, or in none."""
    try:
        arrays = [np.array([note[:3] for note in part.notes()], np.float32) for part in track.parts]
        if track.pitch is not None:
            curve = track.pitch()
            arrays.append(np.array([curve.times, curve.frequencies], np.float32))
    except MajlError:
        # The task's own check reports this, unless it never reads these labels.
        return "unreadable"
    parts = [array.tobytes() for array in arrays]
    # Those that a subclass adds count too, if they are files, numbers or text.
    for key in fields(track)[len(fields(Track)) :]:
        value = getattr(track, key.name)
        value = label_origin(value, "") if callable(value) else value
        if isinstance(value, Path):
            parts += [fingerprint(value).encode()] if value.is_file() else []
        else:
            with suppress(TypeError):
                parts.append(json.dumps(value, default=np.ndarray.tolist).encode())
    return fingerprint_bytes(parts) if parts else None


def _weight_files(settings: Settings) -> dict[str, Path]:
    """The user's own. The package's weights may change with a release, which stops no run."""
    keys = vars(settings)
    sources = {key.removesuffix("_from"): keys[key] for key in keys if key.endswith("_from")}
    for key in settings.keys_with("weights"):
        groups = list(keys[key].values()) if isinstance(keys[key], dict) else [keys[key]]
        names = [name for own in groups for name in (own if isinstance(own, list) else [own])]
        sources |= {f"{key} {number}": name for number, name in enumerate(names, 1)}
    files = {f"the weights of {key}": model_path(name) for key, name in sources.items() if name}
    return {
        name: file
        for name, file in files.items()
        if file.is_file() and file not in NAMED_MODELS.values()
    }

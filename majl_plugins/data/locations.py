"""Where a dataset is looked for, and where to get it."""

import os
from pathlib import Path

from majl_plugins.core.errors import MajlError

GENERATED = ("generated", "bands")
_KNOWN = {
    "mir1k": (("MIR-1K",), "http://mirlab.org/dataset/public/MIR-1K.zip"),
    "medleydb": (("MedleyDB",), "https://medleydb.weebly.com"),
    "musdb18": (
        ("MUSDB18-HQ", "MUSDB18", "musdb18hq", "musdb18"),
        "https://sigsep.github.io/datasets/musdb.html",
    ),
    "mir_st500": (("MIR-ST500",), "https://github.com/york135/singing_transcription_ICASSP2021"),
    "ikala": (("iKala",), "its authors"),
    "adc2004": (
        ("ADC2004", "adc2004_full_set"),
        "https://labrosa.ee.columbia.edu/projects/melody/",
    ),
    "mirex05": (
        ("MIREX05", "mirex05TrainFiles"),
        "https://labrosa.ee.columbia.edu/projects/melody/",
    ),
}


def find_dataset(name: str, folder: str | None, generate_in: Path | None = None) -> Path:
    """The given folder, or else the dataset's usual one in `$MAJL_DATA` or `data/`."""
    if name in GENERATED and (folder or generate_in):
        return Path(folder).expanduser() if folder else Path(generate_in or "", name)
    usual_names, source = _KNOWN.get(name, ((name,), ""))
    if folder is not None:
        if not Path(folder).expanduser().exists():
            hint = f" {usual_names[0]} comes from {source}" if source else ""
            raise MajlError(f"{folder}: no such folder.{hint}")
        return Path(folder).expanduser()
    roots = [Path(root) for root in (os.environ.get("MAJL_DATA"), "data") if root]
    for candidate in (root / usual for root in roots for usual in usual_names):
        if candidate.is_dir():
            return candidate
    raise MajlError(
        f"{usual_names[0]} is in neither $MAJL_DATA nor data/.\n"
        + (f"Get it from {source}\n" if source else "")
        + f"Unpack it as data/{usual_names[0]} or $MAJL_DATA/{usual_names[0]}, "
        "or give its place with --data_folder.\n"
        "To try MAJL without any data, run `make demo`."
    )

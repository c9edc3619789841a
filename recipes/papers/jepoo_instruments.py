"""Figure 5 of the JEPOO paper: the scores of each instrument in MDB-stem-synth."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from table_runs import Rows, TableRuns, make_table, table_parser

from majl_plugins.data.datasets import find_dataset, open_dataset
from majl_plugins.storage.atomic import read_json

_DATASET, _SCORES = "mdb_stem_synth", ("frame_f1", "onset_f1", "offset_f1")


def by_instrument(clips: Sequence[Mapping[str, Any]], instruments: Mapping[str, str]) -> Rows:
    """Each instrument's mean scores, and their variance across instruments."""
    groups: dict[str, list[list[float]]] = {}
    for clip in clips:
        groups.setdefault(instruments[clip["name"]], []).append([clip[key] for key in _SCORES])
    rows = {name: np.mean(groups[name], 0) for name in sorted(groups)}
    rows["variance"] = np.var(list(rows.values()), 0)
    return {name: dict(zip(_SCORES, row.tolist(), strict=True)) for name, row in rows.items()}


def figure5(runs: TableRuns, metadata: str | None) -> None:
    """Train on a split that is made within each instrument."""
    metadata = metadata or str(find_dataset("medleydb", None) / "Metadata")
    arguments = {"split": "instrument", "metadata": metadata}
    tracks = open_dataset(_DATASET, None, arguments).test
    own = {"dataset": _DATASET, "dataset_args": arguments, "extra_datasets": None}
    runs.train(_DATASET, runs.preset("jepoo"), own)
    clips = read_json(runs.output / _DATASET / "stage1/scores.json")["clips"]
    instruments = {track.name: track.parts[0].instrument for track in tracks}
    runs.report("figure5", by_instrument(clips, instruments))


if __name__ == "__main__":
    parser = table_parser(__doc__)
    parser.add_argument("--metadata", metavar="DIR", help="default: MedleyDB's folder Metadata")
    raise SystemExit(make_table(figure5, parser))

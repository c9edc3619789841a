"""The model card's figures for a model of one instrument, on the validation songs of Multitracks.

    python recipes/benchmarks/instruments.py bass    # or drums, or a model file

For the packaged bass, the pitch labels are pYIN's on the clean stem.
"""

import argparse

from common import level_db, print_means, recording, tracks_of

from majl_plugins import Track, evaluate, separate
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.inference.exported import open_model


def without_it(model: ModelInfo, track: Track) -> dict[str, float]:
    """What the model finds in the rest of the song."""
    song = recording(track)
    band = song.mixture - song.target
    found = separate(band, song.rate, model)
    return {"stem in dB": level_db(found.stems[track.target_name], band), "notes": len(found.notes)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    loaded = open_model(parser.parse_args().model)
    clips = evaluate("multitracks", None, loaded, split="valid")["clips"]
    keys = ("sdr", "model_labelled_rpa")
    print_means("Songs", [{key: clip[key] for key in keys if key in clip} for clip in clips])
    tracks = tracks_of("multitracks", "valid", *loaded.targets)
    print_means("With the instrument left out", [without_it(loaded, track) for track in tracks])

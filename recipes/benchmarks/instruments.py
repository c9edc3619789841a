"""The model card's figures for a model of the bass, on the validation songs of Multitracks.

    python recipes/benchmarks/bass.py [--model FILE]

For the packaged weights, the pitch labels are pYIN's on the clean stem.
"""

import argparse

from common import level_db, print_means, recording, tracks_of

from majl_plugins import Track, evaluate, separate
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.inference.exported import open_model


def without_bass(model: ModelInfo, track: Track) -> dict[str, float]:
    """What the model finds in the rest of the song."""
    song = recording(track)
    band = song.mixture - song.target
    found = separate(band, song.rate, model)
    return {"stem in dB": level_db(found.stems["bass"], band), "notes": len(found.notes)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="bass")
    loaded = open_model(parser.parse_args().model)
    clips = evaluate("multitracks", None, loaded, split="valid")["clips"]
    print_means("Songs", [{key: c[key] for key in ("sdr", "model_labelled_rpa")} for c in clips])
    tracks = tracks_of("multitracks", "valid", "bass")
    print_means("With the bass left out", [without_bass(loaded, track) for track in tracks])

"""How the stems and the pitch fare in other ways of separating than the default one.

python recipes/benchmarks/separating.py qualities stream surround pairs
"""

import argparse
from collections.abc import Iterator

import numpy as np
from common import Recording, print_means, recording, tracks_of

from majl_plugins import (
    Options,
    PitchCurve,
    evaluate,
    load_exported,
    load_model,
    load_pair,
    melody_scores,
    sdr,
    separate,
    separate_stream,
)

DELAY_SECONDS, BLOCKS_PER_SECOND = 0.5, 100
SURROUND_SECONDS, REAR_DELAY_SECONDS, SUBWOOFER_HZ = 10, 0.02, 120
# The voice's gain in each channel; the band's in the centre, and in the rear pair.
MIXES = {
    "stereo": ((1, 1), 0, 0),
    "5.1, voice alone in the centre": ((0, 0, 1, 0, 0, 0), 0, 0.5),
    "5.1, voice and band in the centre": ((0, 0, 1.4, 0, 0, 0), 0.5, 0.5),
    "5.1, voice in the front pair": ((1, 1, 0, 0, 0, 0), 0, 0.5),
    "5.1, voice in the front pair, band in the centre": ((1, 1, 0, 0, 0, 0), 0.5, 0.5),
}
ESTIMATORS = (None, "crepe_tiny", "fcpe", "swiftf0")


def qualities() -> None:
    """The SDR of each quality and runtime."""
    exported, original = load_exported(), load_model()
    original.eval_precision = "fp32"
    ways = {"fast": (exported, "fast"), "best": (exported, "best"), "torch": (original, "fast")}
    rows = [
        {
            name: sdr(target, separate(mixture, rate, model, Options(quality=how)).stems["vocals"])
            for name, (model, how) in ways.items()
        }
        for mixture, target, _, rate in map(recording, tracks_of("studio", "valid"))
    ]
    print_means("SDR on Studio's validation songs", rows)


def stream() -> None:
    """What a stream's short delay costs."""
    for name, step in (("studio", 1), ("mir1k", 5)):
        print_means(name, [streamed(recording(t)) for t in tracks_of(name, "valid")[::step]])


def streamed(song: Recording) -> dict[str, float]:
    """The RPA, or without labels the SDR, and the longest that a sample waited."""
    stems, curves, waits, given = [], [], [], 0

    def blocks() -> Iterator[np.ndarray]:
        size = song.rate // BLOCKS_PER_SECOND
        for start in range(0, len(song.mixture), size):
            waits.append((min(start + size, len(song.mixture)) - given) / song.rate)
            yield song.mixture[start : start + size]

    for piece in separate_stream(blocks(), song.rate, delay=DELAY_SECONDS):
        stems.append(piece.stems["vocals"])
        curves.append([piece.curves["vocals"].times, piece.curves["vocals"].frequencies])
        given += len(stems[-1])
    whole, row = separate(song.mixture, song.rate), {"longest wait in s": max(waits)}
    if song.pitch is None:
        found = {"whole": whole.stems["vocals"], "streamed": np.concatenate(stems)}
        return row | {f"SDR, {way}": sdr(song.target, stem) for way, stem in found.items()}
    heard = {"whole": whole.curves["vocals"], "streamed": PitchCurve(*np.concatenate(curves, 1))}
    return row | {f"RPA, {way}": melody_scores(song.pitch, c)["rpa"] for way, c in heard.items()}


def surround() -> None:
    """The SDR over all channels, when the same sounds are mixed for stereo and for 5.1."""
    model, rows = load_exported(), list[dict[str, float]]()
    for track in tracks_of("studio", "valid"):
        mixture, target, _, rate = recording(track, 2)
        singer, band = (x[: SURROUND_SECONDS * rate] for x in (target.mean(1), mixture - target))
        mid, behind = band.mean(1), np.roll(band, round(REAR_DELAY_SECONDS * rate), 0)
        is_low = np.fft.rfftfreq(len(mid), 1 / rate) < SUBWOOFER_HZ
        bass = np.fft.irfft(np.fft.rfft(mid) * is_low, len(mid))
        rows.append({})
        for name, (gains, centre, rear) in MIXES.items():
            voice = np.outer(singer, gains)
            backing = np.column_stack([band, centre * mid, 0.5 * bass, rear * behind])
            found = separate(voice + backing[:, : len(gains)], rate, model)
            rows[-1][name] = sdr(voice, found.stems["vocals"])
    print_means("SDR on Studio's validation songs", rows)


def pairs() -> None:
    """Other estimators on MIR-1K's test singers. It needs the extras of their names."""
    for separator in (None, "spleeter"):
        for estimator in ESTIMATORS:
            summary = evaluate("mir1k", None, load_pair(separator, estimator))["summary"]
            figures = ", ".join(f"{key} {summary[key]:.2f}" for key in ("sdr", "rpa", "oa"))
            print(f"{separator or 'shipped'}, {estimator or 'shipped'}: {figures}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (qualities, stream, surround, pairs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    for chosen in parser.parse_args().parts:
        parts[chosen]()

"""The tables of docs/pretrained.md: each pair of halves whose weights come with a package.

    python recipes/benchmarks/pretrained.py [--only scores|timing] [--separators NAME ...]

It needs the extras crepe, fcpe, spleeter and swiftf0, and Studio and MIR-1K in $MAJL_DATA.
"""

import argparse
import contextlib
import io
import time
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import soxr
import torch

from majl_plugins import JointModel, Track, load_model, load_pair, load_track, separate
from majl_plugins.audio.reader import downmix
from majl_plugins.core.arrays import Floats
from majl_plugins.core.machine import reuse_freed_memory
from majl_plugins.data.datasets import open_dataset
from majl_plugins.evaluation.metrics import melody_scores, sdr
from majl_plugins.evaluation.scoring import score_track
from majl_plugins.inference.chunks import PitchFollower, separate_in_turn
from majl_plugins.nn.devices import has_fast_bf16
from majl_plugins.nn.placement import run_model
from majl_plugins.tasks.melody.scoring import decode_pitch, load_for, on_clock

OURS = ("shipped", "karaoke")
SEPARATORS = ("shipped", "spleeter")
ESTIMATORS = ("shipped", "crepe_tiny", "crepe_full", "fcpe", "swiftf0")
# Full CREPE takes about as long as the audio lasts, so it gets few clips and a shorter excerpt.
SLOW, EVERY = "crepe_full", 14
RATE, SECONDS, SLOW_SECONDS = 44100, 30, 3


@cache
def pair_of(separator: str, estimator: str | None = None) -> JointModel:
    """As `majl separate --separator ... --estimator ...` would load it."""
    if estimator is None:
        model = load_model(separator) if separator in OURS else load_pair(separator)
    elif estimator == separator:
        model = pair_of(separator)
    elif estimator in OURS:
        model = load_pair(model=pair_of(separator), estimator_weights=estimator)
    else:
        model = load_pair(model=pair_of(separator), estimator=estimator)
    assert isinstance(model, JointModel)
    return model


def score_clip(pairs: dict[str, JointModel], track: Track) -> dict[str, dict[str, float]]:
    """Each pair's scores, from one run of the separator that they share."""
    scores, pieces = {}, list[tuple[np.ndarray, np.ndarray]]()
    for name, pair in pairs.items():
        if not pair.runs_in_turn:
            scores[name] = score_track(pair, track)
            continue
        if not pieces:
            loaded = load_for(pair, track)
            pieces = [
                (heard, stems[0])
                for heard, stems in separate_in_turn(
                    pair, [loaded.mixture.reshape(len(loaded.mixture), -1).T]
                )
            ]
            assert loaded.target is not None and loaded.pitch is not None
            vocals = np.concatenate([stem for _, stem in pieces], 1).T
            signals = loaded.target, vocals.reshape(loaded.target.shape)
            labels, ratio = loaded.pitch, sdr(*(on_clock(pair, signal) for signal in signals))
        follower = PitchFollower(pair)
        parts = [*(follower.add(*piece) for piece in pieces), follower.finish()]
        found = torch.from_numpy(np.concatenate(parts))
        scores[name] = {"sdr": ratio} | melody_scores(labels, decode_pitch(pair, found))
    return scores


def print_scores(separators: Sequence[str], estimators: Sequence[str]) -> None:
    """On Studio/valid, and on MIR-1K's test singers."""
    studio, clips = open_dataset("studio", None, {}).valid, open_dataset("mir1k", None, {}).test
    few = len(clips[::EVERY])
    titles = "Studio SDR", "MIR-1K SDR", "RPA", "OA", f"RPA, {few} clips", f"OA, {few} clips"
    print_row("Separator", "Estimator", *titles, is_head=True)
    for separator in separators:
        on_studio = np.mean([score_track(pair_of(separator), track)["sdr"] for track in studio])
        pairs = {name: pair_of(separator, name) for name in estimators}
        quick = {name: pair for name, pair in pairs.items() if name != SLOW}
        scores = [score_clip(quick if n % EVERY else pairs, clip) for n, clip in enumerate(clips)]
        for name in estimators:
            cells = [f"{on_studio:.2f}"]
            for chosen, keys in ((scores, ("sdr", "rpa", "oa")), (scores[::EVERY], ("rpa", "oa"))):
                for key in keys:
                    values = [clip[name][key] for clip in chosen if name in clip]
                    digits = 2 if key == "sdr" else 1
                    cells.append(f"{np.mean(values):.{digits}f}" * (len(values) == len(chosen)))
            print_row(f"`{separator}`", f"`{name}`", *cells)


@torch.no_grad()
def network_alone(network: torch.nn.Module, audio: Floats) -> Floats:
    """One pass over all the audio (..., samples), with no chunks."""
    in_bf16 = bool(network.supports_bf16) and has_fast_bf16(torch.device("cpu"))
    with torch.autocast("cpu", torch.bfloat16, enabled=in_bf16):
        return np.asarray(network(torch.tensor(audio / audio.std())[None])[0].float())


def as_heard(song: Floats, rate: int, is_stereo: bool) -> Floats:
    """In a model's format."""
    audio = song if is_stereo else downmix(song)
    return audio if rate == RATE else soxr.resample(audio, RATE, rate)


def separator_alone(name: str, song: Floats) -> Floats:
    """The vocals, at the separator's rate."""
    separator = pair_of(name).separator
    heard = as_heard(song, separator.sample_rate, separator.channels > 1)
    return network_alone(separator, heard.T).T * heard.std()


@cache
def tracker_of(name: str) -> Callable[[Floats], object]:
    """A function of 16 kHz audio. For another's estimator, it is that package's usual call."""
    if name in OURS:
        return partial(network_alone, pair_of(name).estimator)
    if name == "swiftf0":
        from swift_f0 import SwiftF0

        return partial(SwiftF0(torch.get_num_threads()).detect, sample_rate=16000)
    if name == "fcpe":
        import torchfcpe

        with contextlib.redirect_stdout(io.StringIO()):
            fcpe = torchfcpe.spawn_bundled_infer_model("cpu")
        return lambda voice: fcpe.infer(torch.tensor(voice).clamp(-1, 1)[None, :, None], 16000)
    import torchcrepe

    size, decoder = name.removeprefix("crepe_"), torchcrepe.decode.weighted_argmax
    predict = partial(torchcrepe.predict, model=size, decoder=decoder, batch_size=128)
    return lambda voice: predict(torch.tensor(voice)[None], 16000, 320)


def halves_alone(separator: str, estimator: str, song: Floats) -> None:
    """One after the other, with nothing between them but the conversion to 16 kHz mono."""
    vocals, rate = separator_alone(separator, song), pair_of(separator).separator.sample_rate
    voice = downmix(vocals) if vocals.ndim == 2 else vocals
    tracker_of(estimator)(voice if rate == 16000 else soxr.resample(voice, rate, 16000))


def halves_together(pair: JointModel, song: Floats) -> None:
    """The same results, the vocals and the pitch curve, as MAJL streams them."""
    rate, _, channels = pair.audio_format
    decode_pitch(pair, run_model(pair, as_heard(song, rate, bool(channels))).activations)


def print_timing(
    separators: Sequence[str], estimators: Sequence[str], clock: Callable[[], float]
) -> None:
    """Over the halves' time alone: the least of two turns, on Studio's first stereo songs."""
    songs = (load_track(t, RATE, 2).mixture for t in open_dataset("studio", None, {}).valid)
    excerpt = np.concatenate([song for song in songs if np.ptp(song, axis=1).any()])
    titles = "Seconds for a minute of song", "Stems and pitch", "With notes, tuning and tempo"
    print_row("Separator", "Estimator", *titles, is_head=True)
    for separator in separators:
        for estimator in estimators:
            seconds, turns = (SLOW_SECONDS, 1) if estimator == SLOW else (SECONDS, 2)
            pair = pair_of(separator, estimator)
            sides: list[Callable[[Floats], object]] = [
                partial(halves_alone, separator, estimator),
                partial(halves_together, pair),
                partial(separate, rate=RATE, model=pair),
            ]
            times = np.zeros((1 + turns, len(sides)))
            for turn, side in np.ndindex(times.shape):
                start = clock()
                # The first turn only loads what loads late.
                sides[side](excerpt[: seconds * RATE if turn else RATE // 5])
                times[turn, side] = clock() - start
            alone, together, whole = times[1:].min(0)
            cells = f"{whole * 60 / seconds:.1f}", f"{together / alone:.2f}", f"{whole / alone:.2f}"
            print_row(f"`{separator}`", f"`{estimator}`", *cells)


def print_row(*cells: str, is_head: bool = False) -> None:
    """Of a Markdown table."""
    row = f"| {' | '.join(cells)} |"
    print(f"\n{row}\n{'|---' * len(cells)}|" if is_head else row, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("scores", "timing"))
    parser.add_argument("--separators", nargs="+", default=SEPARATORS, metavar="NAME")
    parser.add_argument(
        "--estimators", nargs="+", default=ESTIMATORS, choices=(*ESTIMATORS, "karaoke")
    )
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    arguments = parser.parse_args()
    reuse_freed_memory()
    if arguments.only != "timing":
        print_scores(arguments.separators, arguments.estimators)
    if arguments.only != "scores":
        timer = time.process_time if arguments.cpu_time else time.perf_counter
        print_timing(arguments.separators, arguments.estimators, timer)

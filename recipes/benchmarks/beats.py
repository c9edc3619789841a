"""Beats and bars against labels.

    python recipes/benchmarks/beats.py --clips Beats
    python recipes/benchmarks/beats.py --midi OPENMSX_FOLDER --bach10 Bach10

Clips lie beside `.beats` files of times and places in the bar. They are transcribed, and scored by
`notes.mid`. The others need no model, and are set beside librosa's tracker. FluidSynth renders the
MIDI files. Settings were chosen on every second clip and MIDI file, from the first, and on Bach10.
"""

import argparse
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import mir_eval
import numpy as np
import soxr
from pretty_midi import Lyric, PrettyMIDI

from majl_plugins import AudioSource, Options, load_exported, separate_files
from majl_plugins.audio.reader import read_mono
from majl_plugins.core.arrays import Floats
from majl_plugins.data.readers.files import audio_files
from majl_plugins.outputs.rhythm.bars import Given
from majl_plugins.outputs.rhythm.fitting import SongMeter
from majl_plugins.outputs.rhythm.spectra import RATE

# The audio, and the seconds of its beats and of its bars, where those are known.
Piece = tuple[Floats, Floats, Floats | None]
SECONDS = 60


def rendered(path: Path) -> Piece:
    """Its first minute, after a silence that keeps the first bar off 0 s."""
    score, silence = PrettyMIDI(str(path)), 0.7
    beats, bars = score.get_beats(), score.get_downbeats()
    for part in score.instruments:
        part.notes = [note for note in part.notes if note.start < SECONDS]
        part.control_changes = [event for event in part.control_changes if event.time < SECONDS]
        part.pitch_bends = [event for event in part.pitch_bends if event.time < SECONDS]
    with tempfile.TemporaryDirectory() as folder:
        midi, wav = Path(folder, "a.mid"), Path(folder, "a.wav")
        score.write(str(midi))
        bank = "/usr/share/sounds/sf2/TimGM6mb.sf2"
        command = ["fluidsynth", "-niq", "-C0", "-r", str(RATE), "-F", str(wav), bank, str(midi)]
        subprocess.run(command, check=True, capture_output=True)
        audio = read_mono([AudioSource(wav)], RATE)[: SECONDS * RATE]
    return np.pad(audio, (round(silence * RATE), 0)), beats + silence, bars + silence


def chorales(folder: Path) -> Iterator[Piece]:
    """Real players, who slow down and pause. Each note has a time in the audio and in the score."""
    for home in sorted(folder.glob("[0-9]*")):
        heard, written = np.loadtxt(home / f"{home.name}.txt")[:, :2].T
        written, first = np.unique(written, return_index=True)
        # The usual gap in the score is a quarter note or an eighth, to the nearest millisecond.
        gaps = np.diff(written)
        usual = gaps[np.abs(gaps - np.quantile(gaps, 0.5, method="lower")) < 2].mean()
        quarters = np.arange(written[0], written[-1] + 9, usual if usual > 450 else 2 * usual)
        beats = np.interp(quarters, written, heard[first])
        audio = read_mono([AudioSource(path) for path in audio_files(home).values()], RATE)
        yield audio, beats / 1000, None


def scores(truth: Floats, found: Floats, end: float) -> tuple[float, float]:
    """F1 within 70 ms, and AMLt, which also accepts half or twice the tempo and the off-beat."""
    truth, found = (times[(times >= 0) & (times < end)] for times in (truth, found))
    return 100 * mir_eval.beat.f_measure(truth, found), 100 * mir_eval.beat.continuity(
        truth, found
    )[3]


def report(title: str, pieces: Iterable[Piece]) -> None:
    """librosa's beats run late, so it is scored at the advance that suits it best."""
    import librosa

    ours, theirs, our_bars = [], [], []
    for audio, beats, bars in pieces:
        end = min(beats[-1], len(audio) / RATE) + 0.07
        meter = SongMeter(RATE)
        meter.add(audio)
        meter.finish()
        tempo, none = meter.tempo(Given()), np.zeros(0)
        ours.append(scores(beats, tempo.beats[1:] if tempo else none, end))
        if bars is not None:
            our_bars.append(scores(bars, tempo.to_seconds(tempo.bars[1:]) if tempo else none, end))
        found = librosa.beat.beat_track(y=soxr.resample(audio, RATE, 22050), units="time")[1]
        theirs.append([scores(beats, found - advance, end) for advance in np.arange(9) / 100])
    print(f"{title}, {len(ours)} pieces: F1 and AMLt {np.mean(ours, 0).round()}", end=", ")
    print(f"librosa's {np.mean(theirs, 0).max(0).round()}", end=", ")
    print(f"F1 of bars {np.mean(our_bars, 0)[0]:.0f}" if our_bars else "no bars labelled")


def clip_scores(labels: Floats, midi: PrettyMIDI) -> list[float]:
    """F1 of the beats and of the bar starts, from 5 s to the last label."""
    end = labels[-1, 0] + 0.07
    # pretty_midi counts beats only as far as the last event.
    midi.lyrics.append(Lyric("", end + 1))
    pairs = (labels[:, 0], midi.get_beats()), (labels[labels[:, 1] == 1, 0], midi.get_downbeats())
    return [
        100 * mir_eval.beat.f_measure(*(mir_eval.beat.trim_beats(t[t < end]) for t in pair))
        for pair in pairs
    ]


def report_clips(folder: Path) -> None:
    """For each half of the clips, and for all."""
    paths, rows = sorted(audio_files(folder).values()), []
    with tempfile.TemporaryDirectory() as output:
        model, options = load_exported(), Options(notes_only=True)
        for outcome in sorted(
            separate_files(paths, output, model, options), key=lambda o: o.source
        ):
            midi = PrettyMIDI(str(outcome.folder / "notes.mid"))
            rows.append(clip_scores(np.loadtxt(outcome.source.with_suffix(".beats")), midi))
    for title, part in {
        "used for settings": rows[::2],
        "held out": rows[1::2],
        "all": rows,
    }.items():
        beats, bars = np.mean(part, 0)
        print(f"{len(part)} clips, {title}: F1 of beats {beats:.1f}, of bar starts {bars:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clips", type=Path)
    parser.add_argument("--midi", type=Path)
    parser.add_argument("--bach10", type=Path)
    arguments = parser.parse_args()
    if arguments.clips:
        report_clips(arguments.clips)
    if arguments.midi:
        paths = sorted(arguments.midi.glob("*.mid"))
        report("Rendered, used for settings", map(rendered, paths[::2]))
        report("Rendered, held out", map(rendered, paths[1::2]))
    if arguments.bach10:
        report("Bach10", chorales(arguments.bach10))

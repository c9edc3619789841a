"""The figures of docs/notes.md: beats and bars, tuning, and sheet music.

    python recipes/benchmarks/notes.py beats --clips Beats --midi OPENMSX_FOLDER --bach10 Bach10
    python recipes/benchmarks/notes.py tuning
    python recipes/benchmarks/notes.py score Songs/valid

Clips lie beside `.beats` files of times and places in the bar. They are transcribed, and scored by
`notes.mid`. The others need no model, and are set beside librosa's tracker. FluidSynth renders the
MIDI files. Settings were chosen on every second clip and MIDI file, from the first, and on Bach10.
"""

import argparse
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.etree import ElementTree

import mir_eval
import numpy as np
import soxr
from common import print_means, recording, tracks_of
from pretty_midi import Lyric, PrettyMIDI

from majl_plugins import AudioSource, Options, Part, Track, load_exported, separate, separate_files
from majl_plugins.audio.reader import read_mono
from majl_plugins.core.arrays import Floats
from majl_plugins.data.readers.files import audio_files
from majl_plugins.evaluation.metrics import sung_note_f1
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


def beat_f1(truth: Floats, found: Floats, end: float) -> float:
    """The F1 within 70 ms."""
    truth, found = (times[(times >= 0) & (times < end)] for times in (truth, found))
    return 100 * mir_eval.beat.f_measure(truth, found)


def report(title: str, pieces: Iterable[Piece]) -> None:
    """librosa's beats run late, so it is scored at the advance that suits it best."""
    import librosa

    ours, theirs, our_bars = [], [], []
    for audio, beats, bars in pieces:
        end = min(beats[-1], len(audio) / RATE) + 0.07
        meter = SongMeter(RATE)
        meter.add(audio)
        meter.finish()
        tempo, none = meter.tempo(Options()), np.zeros(0)
        ours.append(beat_f1(beats, tempo.beats[1:] if tempo else none, end))
        if bars is not None:
            our_bars.append(beat_f1(bars, tempo.to_seconds(tempo.bars[1:]) if tempo else none, end))
        found = librosa.beat.beat_track(y=soxr.resample(audio, RATE, 22050), units="time")[1]
        theirs.append([beat_f1(beats, found - advance, end) for advance in np.arange(9) / 100])
    print(f"{title}, {len(ours)} pieces: F1 {np.mean(ours):.0f}", end=", ")
    print(f"librosa's {np.mean(theirs, 0).max():.0f}", end=", ")
    print(f"F1 of bars {np.mean(our_bars):.0f}" if our_bars else "no bars labelled")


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
    for title, part in {"used for settings": rows[::2], "held out": rows[1::2]}.items():
        beats, bars = np.mean(part, 0)
        print(f"{len(part)} clips, {title}: F1 of beats {beats:.1f}, of bar starts {bars:.1f}")


def tuning_scores(track: Track) -> dict[str, float]:
    """The note F1 of a song, and of a copy that is slowed to 432 Hz, by how A is chosen."""
    song, model, row = recording(track, 1), load_exported(), {}
    for hz in (440, 432):
        audio, longer = soxr.resample(song.mixture, hz, 440), 440 / hz
        notes = track.parts[0].notes()
        truth = [n._replace(onset=n.onset * longer, offset=n.offset * longer) for n in notes]
        for name, options in {"found": Options(), "taken for 440": Options(tuning=440)}.items():
            found = separate(audio, song.rate, model, options).notes
            row[f"{hz} Hz, {name}"] = sung_note_f1(Part("voice", truth.copy, rough=True), found)
    return row


def report_scores(songs: list[str]) -> None:
    """How often each song's sheet music has what makes it hard to read."""
    with tempfile.TemporaryDirectory() as output:
        for outcome in separate_files(songs, output, options=Options(notes_only=True, score=True)):
            root = ElementTree.parse(outcome.folder / "score.musicxml").getroot()
            voices = {(n.findtext("staff"), n.findtext("voice")) for n in root.iter("note")}
            notes = len((outcome.folder / "notes.csv").read_text().splitlines()) - 1
            tuplets = len(root.findall(".//tuplet[@type='start']"))
            second = len(voices) - len(dict(voices))
            print(f"{outcome.source.stem}: {notes} notes, {tuplets} tuplets, {second} more voices")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("beats", "tuning", "score"))
    parser.add_argument("songs", nargs="*", help="for the score")
    for flag in ("--clips", "--midi", "--bach10"):
        parser.add_argument(flag, type=Path, help="a folder for the beats")
    arguments = parser.parse_args()
    if arguments.part == "tuning":
        print_means("Note F1", [tuning_scores(t) for t in tracks_of("song_notes", "valid")])
    if arguments.part == "score":
        report_scores(arguments.songs)
    if arguments.clips:
        report_clips(arguments.clips)
    if arguments.midi:
        paths = sorted(arguments.midi.glob("*.mid"))
        report("Rendered, used for settings", map(rendered, paths[::2]))
        report("Rendered, held out", map(rendered, paths[1::2]))
    if arguments.bach10:
        report("Bach10", chorales(arguments.bach10))

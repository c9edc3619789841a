"""From one song to a corpus: two workers, finding what is done, memory, and the whole process.

python recipes/benchmarks/corpus.py    # about six minutes and 3 GB of disk, on two idle cores
"""

import argparse
import compileall
import io
import json
import os
import shutil
import subprocess
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import soundfile
from processes import Usage, run_python
from separation import compare, ours, write_song

import majl_plugins
from majl_plugins import load_exported, separate_files
from majl_plugins.inference.song_folder import RECORD_NAME
from majl_plugins.storage.fingerprint import file_state

_RELEASE = "e31ae4a"
_REPOSITORY = Path(__file__).parents[2]
_CLIP_SECONDS, _RATE, _PER_FOLDER = 10, 44100, 1000
_COMMAND = "import sys; from majl_plugins.cli.main import main; sys.exit(main())"
_DEAF_COMMAND = f"""
import os, sys
def refuse_audio(event, details):
    if event == "open" and str(details[0]).endswith(".wav"):
        print("Audio was read:", details[0], file=sys.stderr)
        os._exit(3)
sys.addaudithook(refuse_audio)
{_COMMAND}
"""
_FLOOR = """
import os, sys
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
from pathlib import Path
from majl_plugins import load_exported, separate_files
from majl_plugins.audio.reader import AudioReader
from majl_plugins.audio.writer import audio_writer
load_exported()
with AudioReader(song := Path(sys.argv[1])) as reader:
    shape = reader.rate, reader.channels
    with audio_writer(song.with_name("a.wav"), *shape) as first:
        with audio_writer(song.with_name("b.wav"), *shape) as second:
            for block in reader.blocks():
                first(block), second(block)
"""


def compare_workers(song: Path, count: int) -> None:
    """Whole processes, on clips from all over the song."""
    (clips := song.with_name("clips")).mkdir()
    for number in range(count):
        clip = soundfile.read(song, _CLIP_SECONDS * _RATE, number % 200 * _RATE)[0]
        soundfile.write(clips / f"{number}.flac", clip, _RATE)
    command = f"import os; os.environ['OMP_NUM_THREADS'] = '1'; {_COMMAND}"
    seconds = []
    for jobs in (1, 2):
        words = "separate", clips, "-o", clips.with_name("stems"), "--tree", "-q", "--jobs", jobs
        seconds.append(run_python("-c", command, *words).seconds)
        shutil.rmtree(clips.with_name("stems"))
    print(
        f"{count} songs of {_CLIP_SECONDS} s: one worker {seconds[0]:.1f} s, two {seconds[1]:.1f} s"
    )
    print(f"  throughput {seconds[0] / seconds[1]:.2f} times (target: 1.8)", flush=True)


def add_finished_songs(home: Path, numbers: range) -> None:
    """Separate one short song a folder, and link its files under further names."""
    model = load_exported()
    for number in numbers:
        songs, outputs = home / "songs" / str(number), home / "out" / str(number)
        songs.mkdir(parents=True)
        soundfile.write(songs / "0.wav", [0.1, -0.1] * 400, _RATE)
        (done,) = separate_files(songs / "0.wav", outputs, model)
        record = json.loads((done.folder / RECORD_NAME).read_text())
        for name in map(str, range(1, _PER_FOLDER)):
            os.link(songs / "0.wav", songs / f"{name}.wav")
            (outputs / name).mkdir()
            for file in record["files"]:
                os.link(done.folder / file, outputs / name / file)
        # A link changes a file's state, so the records come last.
        while not (state := file_state(songs / "0.wav", trusts_fine_times=True)):
            time.sleep(0.01)
        for name in map(str, range(_PER_FOLDER)):
            own = {"song": f"{name}.wav", "source": str(songs / f"{name}.wav"), "state": state}
            (outputs / name / RECORD_NAME).write_text(json.dumps(record | own))


def compare_finished(home: Path, count: int) -> None:
    """The command fails if it opens an audio file. It rebuilds the index too."""
    usages, folders = [], count // _PER_FOLDER
    for numbers in (range(folders // 10), range(folders // 10, folders)):
        # A process's peak memory starts at its parent's, so this one must stay small.
        with ProcessPoolExecutor(1) as helper:
            helper.submit(add_finished_songs, home, numbers).result()
        words = "separate", home / "songs", "-o", home / "out", "--tree", "-q"
        usages.append(usage := run_python("-c", _DEAF_COMMAND, *words))
        (home / "out/index.csv").unlink()
        print(f"{numbers.stop * _PER_FOLDER:,} songs are done: {_told(usage)}, no audio read")
    seconds, megabytes = (more / few for few, more in zip(*usages, strict=True))
    print(f"  time {seconds:.1f} times, memory {megabytes:.1f} times (target: 10)", flush=True)
    shutil.rmtree(home)


def compare_memory(song: Path) -> None:
    """Forty minutes against four."""
    short, long = ours(song), ours(write_song(song.with_name("long.wav"), 40))
    print(f"4 minutes: {_told(short)}; 40 minutes: {_told(long)}")
    print(f"  peak memory {long.megabytes / short.megabytes:.2f} times (target: 1.1)", flush=True)
    shutil.rmtree(song.with_name("separated"))


def compare_with_release(song: Path, commit: str, repeats: int) -> None:
    """The release comes from this repository's history."""
    release = song.with_name("release")
    command = ["git", "-C", str(_REPOSITORY), "archive", commit, "majl_plugins"]
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
        archive.extractall(release, filter="data")
    compileall.compile_dir(release, quiet=1)
    old = f"import sys; sys.path.insert(0, {str(release)!r}); {_COMMAND}"
    words = "separate", song, "-o", release / "separated", "--overwrite", "-q"
    runs = {
        f"majl (target: 0.8 of {_RELEASE})": partial(ours, song),
        "floor: start-up, decoding and writing": partial(run_python, "-c", _FLOOR, song),
        f"release {commit}": partial(run_python, "-c", old, *words),
    }
    compare("A 4-minute song, whole process", runs, repeats)


def _told(usage: Usage) -> str:
    return f"{usage.seconds:.1f} s, {usage.megabytes:.0f} MB"


def main() -> None:
    """Print each comparison beside its target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parts = "workers", "finished", "memory", "process"
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--songs", type=int, default=200, help="for the workers")
    parser.add_argument("--finished", type=int, default=100_000, help="a multiple of 10,000")
    parser.add_argument("--repeats", type=int, default=5, help="of the whole process")
    parser.add_argument("--release", default=_RELEASE, help="the commit to time against")
    arguments = parser.parse_args()
    compileall.compile_dir(Path(majl_plugins.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch).resolve()
        song = write_song(home / "song.wav", 4)
        if "process" in arguments.only:
            compare_with_release(song, arguments.release, arguments.repeats)
        if "workers" in arguments.only:
            compare_workers(song, arguments.songs)
        if "memory" in arguments.only:
            compare_memory(song)
        if "finished" in arguments.only:
            compare_finished(home / "finished", arguments.finished)


if __name__ == "__main__":
    main()

"""One audio file to one folder of outputs."""

from pathlib import Path

from tqdm import tqdm

from majl_plugins.core.errors import MajlError
from majl_plugins.core.joint import JointModel
from majl_plugins.inference.options import Options
from majl_plugins.inference.streaming import SongStream
from majl_plugins.io.atomic import atomic_folder
from majl_plugins.io.audio_reader import AudioReader
from majl_plugins.io.audio_writer import audio_writer, check_format, within_full_scale
from majl_plugins.io.midi import midi_bytes
from majl_plugins.io.pitch_table import format_pitch_table

# The page embeds four players' audio, and browsers struggle past about 100 MB.
LONGEST_REPORT_MINUTES = 20


def output_names(options: Options) -> list[str]:
    """The files that these options ask for, stems first."""
    stems = [f"vocals.{options.format}", f"accompaniment.{options.format}"]
    return [
        *stems,
        "f0.csv",
        "notes.mid",
        *["plot.png"] * options.plot,
        *["report.html"] * options.report,
    ]


def separate_file(
    source: Path, folder: Path, model: JointModel, options: Options, title: str | None = None
) -> None:
    """Write every output or none. A `title` turns the progress bar on."""
    with AudioReader(source) as reader:
        check_format(source, options.format, reader.rate, reader.channels)
        if options.report and reader.frames > LONGEST_REPORT_MINUTES * 60 * reader.rate:
            raise MajlError(
                f"{source}: a report takes at most {LONGEST_REPORT_MINUTES} minutes. Use --plot."
            )
        stream = SongStream(model, reader.rate, reader.channels, options)
        with atomic_folder(folder) as staging:
            vocals, accompaniment = (staging / name for name in output_names(options)[:2])
            _write_stems(reader, stream, vocals, accompaniment, title)
            curve, _, notes = stream.melody()
            (staging / "f0.csv").write_bytes(format_pitch_table(curve).encode())
            (staging / "notes.mid").write_bytes(
                midi_bytes(notes, curve if options.pitch_bends else None)
            )
            if options.plot or options.report:
                from majl_plugins.inference.plot import draw_melody

                picture = draw_melody(source, curve, notes)
            if options.plot:
                (staging / "plot.png").write_bytes(picture)
            if options.report:
                from majl_plugins.inference.report import write_report

                players = {"Mixture": source, "Vocals": vocals, "Accompaniment": accompaniment}
                write_report(staging / "report.html", source.name, picture, players, curve, notes)


def _write_stems(
    reader: AudioReader, stream: SongStream, vocals: Path, accompaniment: Path, title: str | None
) -> None:
    shape = reader.rate, reader.channels, reader.frames
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with (
        audio_writer(vocals, *shape) as write_vocals,
        audio_writer(accompaniment, *shape) as write_accompaniment,
        tqdm(
            desc=title, total=reader.frames or 1, disable=not title, leave=False, bar_format=layout
        ) as bar,
    ):
        for mixture, voice in stream.stems(reader.blocks()):
            if vocals.suffix != ".wav":
                voice = within_full_scale(voice, mixture)
            write_vocals(voice)
            write_accompaniment(mixture - voice)
            bar.update(min(len(mixture), max(reader.frames - bar.n, 0)))

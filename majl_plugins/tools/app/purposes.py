"""What people come for, and the stems and options that give it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.targets import ACCOMPANIMENT, BACKING, LEAD, VOCALS, is_voice
from majl_plugins.inference.options import Options
from majl_plugins.inference.stream import ready_model


class Purpose(NamedTuple):
    """The `stems` to take out, and the `main` one to listen to. Without that, all of them count."""

    name: str
    hint: str
    stems: tuple[str, ...]
    main: str | None = ACCOMPANIMENT
    has_notes: bool = False
    takes_words: bool = False


_PURPOSES = (
    Purpose("Karaoke", "Backing vocals stay", (LEAD,)),
    Purpose("No voices", "Only the band", (VOCALS,)),
    Purpose("Voice alone", "A cappella", (VOCALS,), VOCALS),
    Purpose("Without bass", "Play the bass yourself", ("bass",)),
    Purpose("Without drums", "Play the drums yourself", ("drums",)),
)


def offered_purposes(model: ModelInfo | None) -> dict[str, Purpose]:
    """Those that the model can serve, by name. None stands for the shipped weights."""
    voices = (LEAD, BACKING) if _giving(model, stems=(LEAD, BACKING)) else (VOCALS,)
    own = [name for name in (model.all_stems[:-1] if model else ()) if not is_voice(name)]
    parts = [voices, *((name,) for name in dict.fromkeys(("bass", "drums", *own)))]
    stems = tuple(name for part in parts if _giving(model, stems=part) for name in part)
    offered = {}
    for purpose in (*_PURPOSES, Purpose("All stems", "Each part on its own", stems, None)):
        if purpose.stems and (chosen := _giving(model, stems=purpose.stems)):
            has_notes = bool(_giving(chosen, report=True, score=True))
            is_sung = has_notes and any(map(is_voice, purpose.stems))
            takes_words = is_sung and bool(_giving(chosen, lyrics_text="la"))
            offered[purpose.name] = purpose._replace(has_notes=has_notes, takes_words=takes_words)
    require(offered, "The app needs a model that separates a voice or an instrument by name.")
    return offered


def _giving(model: ModelInfo | None, **options: Any) -> ModelInfo | None:
    """The model that separates a song with these options, if there is one."""
    with suppress(MajlError):
        chosen = ready_model(model, Options(**options))
        return chosen if chosen.stems else None
    return None


def fitted_format(options: Options, rate: int, channels: int) -> Options:
    """MP3 holds two channels at up to 48 kHz, and FLAC eight. WAV holds any."""
    if channels > {"mp3": 2, "flac": 8}.get(options.format, channels):
        return replace(options, format="wav")
    if options.format == "mp3" and rate not in (32000, 44100, 48000):
        return replace(options, sample_rate=48000 if rate % 48000 == 0 else 44100)
    return options

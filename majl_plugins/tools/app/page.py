"""The page's controls, and what its buttons do."""

import html
import logging
import secrets
import shutil
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from importlib.util import find_spec
from pathlib import Path
from threading import Event
from typing import Any
from urllib.parse import quote

import gradio as gr

from majl_plugins.audio.writer import FORMATS
from majl_plugins.core.errors import MajlError
from majl_plugins.core.text import one_line
from majl_plugins.inference.corpus import separate_files
from majl_plugins.inference.exported import SHIPPED_STEMS
from majl_plugins.inference.options import Options

FILE_ROUTE = "/gradio_api/file="
KEPT_RESULTS = 5
STYLE = """
#player iframe { width: 100%; height: 760px; border: 0; border-radius: 8px; }
/* Uploads are not served, so their link would lead nowhere. */
#song .download { display: none; }
#status progress { width: 100%; accent-color: var(--color-accent); }
#status .error { color: var(--error-text-color); }
"""
_POLL_SECONDS = 0.2


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


class Page:
    """Separates one song at a time, into a folder of its own under `results`."""

    def __init__(self, results: Path, most_megabytes: int) -> None:
        self._results, self._kept = results, deque[Path]()
        self._worker = ThreadPoolExecutor(1)
        # For each open tab that has a song under way, what ends it.
        self._cancels: dict[str | None, Event] = {}
        with gr.Blocks(title="MAJL", analytics_enabled=False, fill_width=True) as self.blocks:
            gr.Markdown(
                "# MAJL\nStems, notes and a practice track. The song stays on this computer."
            )
            with gr.Row():
                with gr.Column(scale=1, min_width=300):
                    choices = self._add_choices(most_megabytes)
                    with gr.Row():
                        self._start = gr.Button("Separate", variant="primary", min_width=100)
                        self._cancel = gr.Button("Cancel", interactive=False, min_width=100)
                    self._files = gr.File(label="Download", interactive=False, visible=False)
                with gr.Column(scale=3):
                    self._status = gr.HTML(elem_id="status", padding=False)
                    self._player = gr.HTML(elem_id="player", padding=False)
            shown = [self._status, self._player, self._files, self._start, self._cancel]
            self._start.click(self._separate, choices, shown, show_progress="hidden")
            self._cancel.click(self._end_song)
            self.blocks.unload(self._end_song)

    @staticmethod
    def _add_choices(most_megabytes: int) -> list[Any]:
        stems = [(stem.replace("_", " ").capitalize(), stem) for stem in SHIPPED_STEMS]
        extras = [("Player", "report")]
        if find_spec("music21"):
            extras.append(("Score", "score"))
        return [
            gr.File(label=f"Song, up to {most_megabytes} MB", height=150, elem_id="song"),
            gr.CheckboxGroup(stems, value=["vocals"], label="Stems, beside the accompaniment"),
            gr.Slider(-12, 12, 0, step=1, label="Key, in semitones"),
            gr.Slider(0.5, 2, 1, step=0.05, label="Speed"),
            gr.Radio([(name.upper(), name) for name in FORMATS], value="wav", label="Format"),
            gr.CheckboxGroup(extras, value=["report"], label="Also make"),
        ]

    def close(self) -> None:
        """End the song that is under way, and wait until it has let go of its files."""
        for cancel in list(self._cancels.values()):
            cancel.set()
        self._worker.shutdown(cancel_futures=True)

    def _end_song(self, request: gr.Request) -> None:
        if cancel := self._cancels.get(request.session_hash):
            cancel.set()

    def _separate(
        self,
        song: str | None,
        stems: list[str],
        transpose: float,
        speed: float,
        file_format: str,
        extras: list[str],
        request: gr.Request,
    ) -> Iterator[dict[Any, Any]]:
        """Yields the changes to the page."""
        if not song or not stems:
            yield {self._status: _line("Choose a stem." if song else "Drop a song first.", "error")}
            return
        source, shares, warnings = Path(song), [0.0], _Warnings()
        cancel = self._cancels[request.session_hash] = Event()

        def work() -> Path:
            options = Options(
                stems=stems,
                transpose=transpose or 0.0,
                speed=speed or 1.0,
                format=file_format,
                report="report" in extras,
                score="score" in extras,
            )
            return self._make(source, options, shares.append, cancel)

        def named(message: object) -> str:
            return str(message).replace(str(source), source.name)

        logging.getLogger("majl_plugins").addHandler(warnings)
        try:
            job = self._worker.submit(work)
            yield self._buttons(is_busy=True) | self._result(None)
            while not job.done():
                bar = f'<progress aria-label="Progress" value="{shares[-1]:.2f}"></progress>'
                yield {self._status: _line(f"{source.name}: {shares[-1]:.0%}") + bar}
                wait([job], _POLL_SECONDS)
            notes = "".join(_line(f"Warning: {named(text)}") for text in warnings.messages)
            ending = self._result(job.result()) | {self._status: _line("Done.") + notes}
        except CancelledError:
            ending = {self._status: _line("Cancelled.")}
        except MajlError as error:
            ending = {self._status: _line(named(error), "error")}
        # The buttons must come back whatever went wrong.
        except Exception as error:
            logging.getLogger(__name__).exception("%s failed.", source.name)
            ending = {self._status: _line(f"{source.name}: {named(repr(error))}", "error")}
        finally:
            cancel.set()
            self._cancels.pop(request.session_hash, None)
            logging.getLogger("majl_plugins").removeHandler(warnings)
        yield self._buttons(is_busy=False) | ending

    def _make(
        self, song: Path, options: Options, progress: Callable[[float], None], cancel: Event
    ) -> Path:
        """The song's folder, under a name that cannot be guessed and needs no quoting."""
        (outcome,) = separate_files(
            [song], self._results, options=options, progress=progress, cancel=cancel
        )
        if outcome.error:
            raise outcome.error
        self._kept.append(outcome.folder.rename(self._results / secrets.token_hex(12)))
        if len(self._kept) > KEPT_RESULTS:
            shutil.rmtree(self._kept.popleft(), ignore_errors=True)
        return self._kept[-1]

    def _buttons(self, is_busy: bool) -> dict[Any, Any]:
        return {
            self._start: gr.update(interactive=not is_busy),
            self._cancel: gr.update(interactive=is_busy),
        }

    def _result(self, folder: Path | None) -> dict[Any, Any]:
        files = sorted(folder.glob("[!.]*")) if folder else []
        frames = (
            f'<iframe title="Player" src="{FILE_ROUTE}{quote(path.as_posix())}"></iframe>'
            for path in files
            if path.name == "report.html"
        )
        listed = gr.update(value=list(map(str, files)) or None, visible=bool(files))
        return {self._player: "".join(frames), self._files: listed}


def _line(text: str, kind: str = "") -> str:
    role = "alert" if kind else "status"
    return f'<p class="{kind}" role="{role}">{html.escape(one_line(text))}</p>'

"""How much of a song's work is done, over all its steps, wherever in the code they run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from majl_plugins.inference.options import Options

# Is told the share that is done, from 0 to 1. It may raise to end the work.
OnProgress = Callable[[float], object]

_listener: ContextVar[Callable[[str, float], None] | None] = ContextVar("progress", default=None)


def advance(step: str, share: float) -> None:
    """Say how much of a step of this thread's song is done. It raises if the song is cancelled."""
    if listener := _listener.get():
        listener(step, share)


@contextmanager
def progress_bar(is_shown: bool) -> Iterator[OnProgress]:
    """A bar, which only a terminal gets."""
    if not is_shown:
        yield lambda share: None
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=1, leave=False, bar_format=layout, disable=None) as bar:
        yield lambda share: bar.update(max(share - bar.n, 0))


@contextmanager
def reporting(progress: OnProgress | None, options: Options) -> Iterator[None]:
    """Turn each `advance` within the block into a share of all that the options ask for."""
    # The steps in their order, each with its rough time over that of the default command.
    costs = {
        "stems": 1 + options.changes_song + 0.5 * (options.format == "mp3"),
        "notes": 0.1,
        "lyrics": 2.0 * options.has_lyrics,
        "score": 0.5 * options.score,
        "plot": 0.3 * options.plot,
        "report": 1.0 * options.report,
    }
    done = 0.0

    def listen(step: str, share: float) -> None:
        nonlocal done
        before = sum(list(costs.values())[: list(costs).index(step)])
        done = max(done, (before + costs[step] * min(share, 1)) / sum(costs.values()))
        if progress:
            progress(min(done, 0.99))

    token = _listener.set(listen)
    try:
        yield
    finally:
        _listener.reset(token)
    if progress:
        progress(1.0)

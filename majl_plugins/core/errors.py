"""The errors and warnings that users are meant to read."""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

MISMATCH_ADVICE = "If torch and torchaudio do not match, install both from the same package index."


class MajlError(Exception):
    """Bad input or settings. The message names the file or key, and the cause."""


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> MajlError:
    """Build the error for a misspelt name, with the nearest valid one."""
    choices = sorted(valid)
    nearest = get_close_matches(name, choices, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."
    return MajlError(f"Unknown {kind} '{name}'. {hint}")


def refuse_unknown(kind: str, names: Iterable[str], valid: Collection[str]) -> None:
    """Raise `unknown_name` for the first of `names` that is not valid."""
    if unknown := [name for name in names if name not in valid]:
        raise unknown_name(kind, unknown[0], valid)


def require(condition: object, problem: str) -> None:
    """Raise the problem unless the condition holds."""
    if not condition:
        raise MajlError(problem)


@contextmanager
def explained(problem: str, *kinds: type[Exception]) -> Iterator[None]:
    """Raise an error of these kinds, or else an `OSError`, as `problem: reason` on one line."""
    caught = kinds or (OSError,)
    try:
        yield
    except MajlError:
        raise
    except caught as error:
        raise MajlError(f"{problem}: {reason_of(error)}") from error


def reason_of(error: Exception) -> str:
    """The system's or a library's words, as one short line."""
    return " ".join(str(getattr(error, "strerror", None) or error).split())[:300]


@contextmanager
def on_warning(tell: Callable[[str], object]) -> Iterator[None]:
    """Within the block, `tell` gets each warning of the package, in the thread that logs it."""
    logger, handler = logging.getLogger("majl_plugins"), logging.Handler(logging.WARNING)
    handler.emit = lambda record: tell(record.getMessage())  # type: ignore
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)

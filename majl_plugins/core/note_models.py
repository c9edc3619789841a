"""Models that hear notes on the 88 keys of a piano."""

import re
from collections.abc import Sequence

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model import Model
from majl_plugins.core.transcriber_info import TranscriberInfo

_INSTRUMENT_NAME = re.compile(r"\w([\w .()+-]{0,58}[\w)])?")


class Transcriber(TranscriberInfo, Model):
    """One that PyTorch computes. `TranscriberInfo` describes its logits and its attributes."""


class InstrumentSeparator(Transcriber):
    """Also predicts a target (batch, instruments, samples) whose sources add up to the input."""

    def __init__(self, instruments: Sequence[str]) -> None:
        super().__init__()
        self.instruments = checked_instruments(instruments)

    @property
    def stems(self) -> tuple[str, ...]:
        """One for each instrument."""
        return self.instruments


def checked_instruments(names: Sequence[str]) -> tuple[str, ...]:
    """Refuse names that could not each be a file of their own."""
    if isinstance(names, str) or len(names) < 2:
        raise MajlError(f"Separating needs a list of two instruments or more, not {names!r}.")
    for name in names:
        if not isinstance(name, str) or not _INSTRUMENT_NAME.fullmatch(name):
            raise MajlError(
                f"The instrument name {name!r} cannot name a file. Use up to 60 letters, digits, "
                "spaces and hyphens."
            )
    if len({name.casefold() for name in names}) < len(names):
        raise MajlError(f"An instrument is named twice in {', '.join(names)}.")
    return tuple(names)

"""Plain names for General MIDI's programs."""

from bisect import bisect_right

# Each name holds from its program, counted from 0, up to the next one listed.
_FIRST_PROGRAMS = {
    **{0: "piano", 8: "mallets", 16: "organ", 24: "guitar", 32: "bass", 40: "violin"},
    **{41: "viola", 42: "cello", 43: "contrabass", 44: "strings", 46: "harp", 47: "timpani"},
    **{48: "strings", 52: "choir", 55: "other", 56: "trumpet", 57: "trombone", 58: "tuba"},
    **{59: "trumpet", 60: "horn", 61: "brass", 64: "saxophone", 68: "oboe", 70: "bassoon"},
    **{71: "clarinet", 72: "flute", 80: "synth", 104: "other"},
}
NAMES = sorted(set(_FIRST_PROGRAMS.values()))


def instrument_of(program: int) -> str:
    """The name of a program from 0 to 127."""
    starts = list(_FIRST_PROGRAMS)
    return _FIRST_PROGRAMS[starts[bisect_right(starts, program) - 1]]


def programs_of(instrument: str) -> list[int]:
    """The programs of that name; none if it is not one of `NAMES`."""
    return [program for program in range(128) if instrument_of(program) == instrument]

"""A score in MusicXML, through music21, which adds the beams and the accidentals."""

import re
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from music21 import (
    bar,
    chord,
    clef,
    duration,
    expressions,
    instrument,
    key,
    layout,
    metadata,
    meter,
    note,
    pitch,
    spanner,
    stream,
    tempo,
    tie,
)
from music21.musicxml.m21ToXml import ScoreExporter

from majl_plugins.core.key import Key
from majl_plugins.core.notes import VOICE_PROGRAM, Note, instrument_of, key_of, program_for
from majl_plugins.core.tempo import TempoMap
from majl_plugins.inference.progress import advance
from majl_plugins.lyrics.words import Underlay
from majl_plugins.outputs.score.note_values import (
    Bar,
    Chord,
    Symbol,
    bars_around,
    chords,
    place_onsets,
    symbols,
)

_MIDDLE_C = 60
# Each clef with the MIDI pitch that it suits best.
_VOICE_CLEFS = {clef.TrebleClef: 67, clef.Treble8vbClef: 57, clef.BassClef: 50}
_OTHER_CLEFS = {clef.TrebleClef: 70, clef.BassClef: 50, clef.Bass8vbClef: 38}
_HAND_CLEFS: Sequence[type[clef.Clef]] = (clef.TrebleClef, clef.BassClef)
_NOT_XML = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_EXTENDED = "extended"


class _Lyric(NamedTuple):
    """A syllable that is sung until `end`."""

    sung: Underlay
    end: Fraction

    def under(self, value: Symbol) -> note.Lyric:
        """With a hyphen inside a word. A word's end that outlasts this value gets an extender."""
        sung = self.sung
        place: Any = (("middle", "end"), ("begin", "single"))[sung.starts_word][sung.ends_word]
        name = _EXTENDED if sung.ends_word and self.end > value.end else None
        return note.Lyric(_text(sung.text), syllabic=place, applyRaw=True, identifier=name)


def musicxml_bytes(
    parts: Mapping[str, Sequence[Note]],
    beats: TempoMap,
    song_key: Key,
    title: str,
    artist: str = "",
    steps: int | None = None,
    key_changes: Sequence[tuple[float, Key]] = (),
    lyrics: Mapping[str, Sequence[Underlay]] | None = None,
) -> bytes:
    """A staff for each part, and two for a piano. Quantized notes have `steps` in a beat.

    A change of key comes at the bar line nearest to its second. `lyrics` go by their part's name.
    """
    staves = {name: _staves(name, notes, beats, steps) for name, notes in parts.items()}
    bars = bars_around([staff for own in staves.values() for staff in own], beats)
    keys = [song_key] * len(bars)
    for second, later in key_changes:
        first = bisect_left([(each.start + each.end) / 2 for each in bars], beats.to_beats(second))
        keys[first:] = [later] * (len(bars) - first)
    score = stream.Score([metadata.Metadata(title=_text(title), composer=_text(artist))])
    for number, (name, own) in enumerate(staves.items(), 1):
        clefs = _HAND_CLEFS if len(own) == 2 else [_clef_for(name, own[0])]
        written = [stream.PartStaff() if len(own) == 2 else stream.Part() for _ in own]
        for part, staff, sign in zip(written, own, clefs, strict=True):
            part.insert(0, _instrument(name, number))
            words = _lyrics(staff, (lyrics or {}).get(name, ()))
            _fill(part, staff, bars, keys, sign(), words)
            score.insert(0, part)
        if len(written) == 2:
            score.insert(0, layout.StaffGroup(written, symbol="brace", barTogether=True))
    _join_rests(score)
    _mark_tempo(score.parts[0].getElementsByClass(stream.Measure)[0], beats)
    advance("score", 0.6)
    exporter = ScoreExporter(score, makeNotation=False)
    root = exporter.parse()
    _tidy(root)
    return exporter.xmlHeader() + ElementTree.tostring(root, "unicode").encode()


def _staves(
    name: str, notes: Sequence[Note], beats: TempoMap, steps: int | None
) -> list[list[Chord]]:
    """A keyboard's notes are parted at middle C. So are chords whose instrument is unknown."""
    placed = place_onsets(notes, beats, steps)
    has_chords = any(len(group) > 2 for group in placed.values())
    if not (re.search("piano|organ|harp|keys", name.lower()) or (has_chords and not name)):
        return [chords(placed, beats)]
    hands: list[dict[Fraction, list[Note]]] = [{}, {}]
    for start, group in placed.items():
        for each in group:
            hands[key_of(each) < _MIDDLE_C].setdefault(start, []).append(each)
    return [chords(hand, beats) for hand in hands]


def _clef_for(name: str, staff: Sequence[Chord]) -> type[clef.Clef]:
    program = program_for(name)
    keys = [midi for each in staff for midi in each.keys]
    if not keys:
        return clef.BassClef if instrument_of(program) == "bass" else clef.TrebleClef
    middle = np.quantile(keys, [0.1, 0.5, 0.9]).mean()
    clefs = _VOICE_CLEFS if program == VOICE_PROGRAM else _OTHER_CLEFS
    return min(clefs, key=lambda sign: abs(clefs[sign] - middle))


def _instrument(name: str, number: int) -> instrument.Instrument:
    player, label = instrument.Instrument(), _text(name).replace("_", " ")
    player.partName = player.instrumentName = label[:1].upper() + label[1:] or "Notes"
    player.partId, player.instrumentId = f"P{number}", f"I{number}"
    player.midiProgram = program_for(name)
    return player


def _lyrics(staff: Sequence[Chord], syllables: Sequence[Underlay]) -> dict[Chord, _Lyric]:
    """The syllable that starts on each chord, and the end of the last chord that it lasts over."""
    by_onset, found = {sung.onset: sung for sung in syllables}, {}
    first = None
    for each in staff:
        if own := [by_onset[onset] for onset in each.onsets if onset in by_onset]:
            found[first := each] = _Lyric(reduce(Underlay.joined, own), each.end)
        elif first and each.start == found[first].end and each.onsets[0] < found[first].sung.offset:
            found[first] = found[first]._replace(end=each.end)
    return found


def _fill(
    part: stream.Part,
    staff: Sequence[Chord],
    bars: Sequence[Bar],
    keys: Sequence[Key],
    sign: clef.Clef,
    lyrics: Mapping[Chord, _Lyric],
) -> None:
    rising = {a for a, b in pairwise(staff) if b.keys == (a.keys[0] + 1,)}
    has_pickup, earlier, chord_key = bars[0].first > bars[0].start, None, keys[0]
    for index, (each, values) in enumerate(zip(bars, symbols(staff, bars), strict=True)):
        advance("score", index / len(bars) / 2)
        measure = stream.Measure(number=index if has_pickup else index + 1)
        quarters, own_key = Fraction(each.metre.beat_quarters), keys[index]
        if index == 0:
            measure.append(sign)
            measure.paddingLeft = (each.first - each.start) * quarters
            if has_pickup:
                measure.showNumber = stream.enums.ShowNumber.NEVER
        if index == 0 or own_key != keys[index - 1]:
            mode = "minor" if own_key.minor else "major"
            measure.append(key.KeySignature(own_key.sharps).asKey(mode))
        if index + 1 < len(bars) and own_key != keys[index + 1]:
            measure.rightBarline = bar.Barline("double")
        if each.metre != earlier:
            measure.append(meter.TimeSignature(str(each.metre)))
        for value in values:
            # A note that is tied over a change of key keeps its spelling.
            chord_key = own_key if value.start == value.chord.start else chord_key
            written = _written(value, quarters, chord_key, value.chord in rising)
            if value.start == value.chord.start and value.chord in lyrics:
                written.lyrics = [lyrics[value.chord].under(value)]
            if isinstance(written, note.Rest):
                written.fullMeasure = (value.start, value.end) == (each.start, each.end)
            measure.append(written)
        part.append(measure)
        earlier = each.metre
    measure.rightBarline = bar.Barline("final")
    part.makeAccidentals(
        inPlace=True, cautionaryPitchClass=False, cautionaryNotImmediateRepeat=False
    )
    stream.makeNotation.makeBeams(part, inPlace=True, setStemDirections=False)


def _written(value: Symbol, quarters: Fraction, song_key: Key, rising: bool) -> note.GeneralNote:
    length = (value.end - value.start) * quarters
    lasts = duration.Duration(length * Fraction(3, 2) if value.in_triplet else length)
    if value.in_triplet:
        triplet = duration.Tuplet(3, 2, duration.Duration(quarters / 2))
        triplet.type = "start" if value.start % 1 == 0 else "stop" if value.end % 1 == 0 else None
        lasts.appendTuplet(triplet)
    if not value.chord.keys:
        return note.Rest(duration=lasts)
    pitches = []
    for midi in value.chord.keys:
        letter, sharps, octave = song_key.spell(midi, rising and len(value.chord.keys) == 1)
        pitches.append(pitch.Pitch(letter, accidental=sharps or None, octave=octave))
    written = chord.Chord(pitches) if len(pitches) > 1 else note.Note(pitches[0])
    written.duration = lasts
    is_first, is_last = value.start == value.chord.start, value.end == value.chord.end
    if not (is_first and is_last):
        written.tie = tie.Tie("start" if is_first else "stop" if is_last else "continue")
    return written


def _join_rests(score: stream.Score) -> None:
    """Bars in which every staff rests become one, as far as the next signature."""
    runs: list[list[tuple[stream.Measure, ...]]] = [[]]
    for stack in zip(
        *(part.getElementsByClass(stream.Measure) for part in score.parts), strict=True
    ):
        is_played = any(measure.notes for measure in stack)
        if is_played or stack[0].keySignature or stack[0].timeSignature:
            runs.append([])
        if not is_played:
            runs[-1].append(stack)
    for run in (run for run in runs if len(run) > 1):
        for part, measures in zip(score.parts, zip(*run, strict=True), strict=True):
            rest = spanner.MultiMeasureRest([measure.notesAndRests[0] for measure in measures])
            rest.useSymbols = False
            part.insert(0, rest)


def _mark_tempo(measure: stream.Measure, beats: TempoMap) -> None:
    mark = tempo.MetronomeMark(number=round(beats.bpm), referent=beats.beat_quarters)
    mark.placement = "above"  # type: ignore[assignment]
    measure.insert(0, mark)
    if beats.swing:
        words = expressions.TextExpression("Swing")
        words.placement = "above"
        measure.insert(0, words)


def _tidy(root: ElementTree.Element) -> None:
    """Drop what music21 makes up: a second title, an empty composer, and today's date.

    Add the extenders, which it cannot write.
    """
    if root.find(".//lyric") is not None:
        # At MuseScore's own size, the words of quick notes run into each other.
        ElementTree.SubElement(root.findall("defaults")[0], "lyric-font", {"font-size": "9"})
    for lyric in root.iter("lyric"):
        lyric.set("number", "1")
        if lyric.attrib.pop("name", "") == _EXTENDED:
            ElementTree.SubElement(lyric, "extend")
    for parent in list(root.iter()):
        for child in list(parent):
            is_empty = child.tag == "creator" and not child.text
            if is_empty or child.tag in ("movement-title", "encoding-date"):
                parent.remove(child)
    ElementTree.indent(root)


def _text(words: str) -> str:
    """Without the characters that no XML file can hold."""
    return _NOT_XML.sub(" ", words).strip()

// The names of notes. A spelling is a place on the line of fifths, from 0 for C.

const SIGNS = ["\u{1d12b}", "♭", "", "♯", "\u{1d12a}"];
const SHARP_SPELLINGS = [0, 7, 2, 9, 4, -1, 6, 1, 8, 3, 10, 5];

const soundsAt = (time) => (note) => note.onset <= time && time < note.offset;
const spread = (values) => Math.max(...values) - Math.min(...values);
const sum = (values) => values.reduce((total, value) => total + value, 0);

function spelt(key, fifths = SHARP_SPELLINGS[key % 12]) {
  const sharps = Math.floor((fifths + 1) / 7);
  const octave = Math.floor((key - sharps) / 12) - 1;
  return "FCGDAEB"[fifths + 1 - 7 * sharps] + SIGNS[sharps + 2] + octave;
}

/** As the song's key spells it, unless its chord or its neighbours read better another way. */
function nameOf(note) {
  return (note.name ??= spelt(note.key, spellingOf(note)));
}

function spellingOf(note) {
  const signature = song.keys.findLast(({ onset }) => onset <= note.onset);
  const { spellings = SHARP_SPELLINGS, sharps = 0 } = signature ?? {};
  const usual = ({ key }) => spellings[key % 12];
  const isInScale = (fifths) => fifths >= sharps - 1 && fifths <= sharps + 5;
  const sounding = notes.filter(soundsAt((note.onset + note.offset) / 2));
  const company = new Set([note, ...sounding].map(usual));
  const isAlone = company.size === 1;
  // Two notes make no chord, so then a note outside the scale goes by its neighbours too.
  if (company.size < 3) {
    if (isInScale(usual(note))) return usual(note);
    const line = song.parts.find((part) => part.notes.includes(note)).notes;
    const place = line.indexOf(note);
    for (const other of line.slice(Math.max(place - 1, 0), place + 2)) company.add(usual(other));
  }
  const chord = [...company];
  if (chord.every(isInScale)) return chord[0];
  // The spelling that lies closest together wins, and then the one nearest to the key's own.
  const cost = (option) =>
    100 * spread(option) +
    10 * option.filter((fifths, index) => fifths !== chord[index]).length +
    sum(option.map((fifths) => Math.abs(fifths - sharps - 2))) / 100;
  let best = chord;
  // From F flat to B sharp, so that no note gets a double sign.
  for (let lowest = -8; lowest <= 1; lowest++) {
    const option = chord.map((fifths) => lowest + ((fifths - lowest + 48) % 12));
    if (cost(option) < cost(best)) best = option;
  }
  // A melody keeps the key's names, unless it spells out a triad.
  const isTriad = best.length === 3 && spread(best) === 4;
  return isAlone && !isTriad ? chord[0] : best[0];
}

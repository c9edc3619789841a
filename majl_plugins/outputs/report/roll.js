// The piano roll, and the overview of the whole song beneath it.

const KEYS_WIDTH = 40;
const RULER_HEIGHT = 36;
const SHORTEST_VIEW = 0.5;
const FEWEST_ROWS = 7;
const USUAL_ROWS = 18;
const NAME_HEIGHT = 11;

const theme = getComputedStyle(document.documentElement);
const colour = (name) => theme.getPropertyValue(`--${name}`);
const isBlack = (key) => [1, 3, 6, 8, 10].includes(key % 12);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function clockText(seconds, decimals = 0) {
  const whole = Math.floor(seconds * 10 ** decimals + 1e-6) / 10 ** decimals;
  return `${Math.floor(whole / 60)}:${whole % 60 < 10 ? "0" : ""}${(whole % 60).toFixed(decimals)}`;
}

/** A cleared context that draws in CSS pixels, with the canvas's size in those. */
function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const size = [width, height].map((length) => Math.round(length * devicePixelRatio));
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return { pen, width, height };
}

function box(pen, fill, x, y, width, height, alpha = 1) {
  pen.fillStyle = fill;
  pen.globalAlpha = alpha;
  pen.fillRect(x, y, width, height);
  pen.globalAlpha = 1;
}

function label(pen, fill, text, x, y) {
  pen.fillStyle = fill;
  pen.fillText(text, x, y);
}

/** The key that this share of the notes lie below. */
function keyAtShare(notes, share) {
  const keys = notes.map(({ key }) => key).sort((a, b) => a - b);
  return keys[Math.round(share * (keys.length - 1))] ?? 60;
}

class Roll {
  /** The first second in view, and how many are. */
  start = 0;
  span = 1;
  /** The key of each row, from the top. Keys between two sources' ranges get no row. */
  rows = [];
  /** The key that the user holds down. */
  pressed = null;

  constructor(song, canvas, overview) {
    Object.assign(this, { song, canvas, overview });
    this.length = Math.max(song.seconds, SHORTEST_VIEW);
    const notes = song.parts.flatMap((part) => part.notes);
    this.allKeys = [keyAtShare(notes, 0) - 1, keyAtShare(notes, 1) + 1];
    this.span = this.usualSpan = Math.min(clamp(canvas.clientWidth / 70, 6, 20), this.length);
    this.fit(song.parts);
  }

  /** Show these parts, and no others. */
  fit(parts) {
    this.parts = parts;
    const played = parts.filter((part) => part.notes.length);
    this.ranges = (played.length ? played : [{ notes: [] }]).map(({ notes }, _, all) => {
      // A few stray notes must not squeeze the rest, so they get rows only while they are in view.
      const [low, high] = [keyAtShare(notes, 0.02), keyAtShare(notes, 0.98)];
      const margin = all.length > 1 ? 1 : Math.max(3, Math.ceil((USUAL_ROWS - high + low) / 2));
      return { notes, usual: [low - margin, high + margin] };
    });
    this.rows = [];
    this.show(this.start);
  }

  /** Closer than usual, the rows grow too, as far as the notes in view let them. */
  show(start, span = this.span) {
    this.span = clamp(span, SHORTEST_VIEW, this.length);
    this.start = clamp(start, 0, this.length - this.span);
    let ranges = this.ranges.map((range) => this.#keysInView(range)).filter(Boolean);
    if (!ranges.length && this.rows.length) return;
    if (!ranges.length) ranges = this.ranges.map(({ usual }) => usual);
    const keys = Array.from({ length: 128 }, (_, index) => 127 - index);
    this.rows = keys.filter((key) => ranges.some(([low, high]) => low <= key && key <= high));
  }

  #keysInView({ notes, usual: [usualLow, usualHigh] }) {
    let [low, high] = [Infinity, -Infinity];
    for (const { key } of notes.filter((note) => this.#shows(note))) {
      [low, high] = [Math.min(low, key - 1), Math.max(high, key + 1)];
    }
    if (this.span >= this.usualSpan) return [Math.min(low, usualLow), Math.max(high, usualHigh)];
    const rows = Math.max(((usualHigh - usualLow) * this.span) / this.usualSpan, FEWEST_ROWS - 1);
    const margin = Math.max(Math.ceil((rows - high + low) / 2), 0);
    return low < high && [low - margin, high + margin];
  }

  /** The key at this distance from the top. */
  keyAt(y) {
    const share = (y - RULER_HEIGHT) / (this.canvas.clientHeight - RULER_HEIGHT);
    return this.rows[Math.floor(share * this.rows.length)];
  }

  /** Counted from 1, and on past the last bar that the song lists. */
  barAt(time) {
    const { beats, bars } = this.song.tempo;
    const last = beats.findLastIndex((beat) => beat <= time + 1e-6);
    const beat = last + (last < beats.length - 1 ? 0 : (time - beats[last]) / (beats[last] - beats[last - 1]));
    const beyond = Math.max(Math.floor((beat - bars.at(-1)) / (bars.at(-1) - bars.at(-2))), 0);
    return bars.findLastIndex((first) => first <= beat) + 1 + beyond;
  }

  #shows({ onset, offset }) {
    return offset > this.start && onset < this.start + this.span;
  }

  /** The time `around` stays where it is on the screen. */
  zoom(factor, around) {
    const span = clamp(this.span / factor, SHORTEST_VIEW, this.length);
    this.show(around - ((around - this.start) * span) / this.span, span);
  }

  holds(time) {
    return time >= this.start && time <= this.start + this.span;
  }

  get pixelsPerSecond() {
    return (this.canvas.clientWidth - KEYS_WIDTH) / this.span;
  }

  timeAt(x) {
    return clamp(this.start + Math.max(x - KEYS_WIDTH, 0) / this.pixelsPerSecond, 0, this.length);
  }

  draw(time, loop) {
    const { pen, width, height } = surface(this.canvas);
    const row = (height - RULER_HEIGHT) / this.rows.length;
    const scale = this.pixelsPerSecond;
    const x = (seconds) => KEYS_WIDTH + (seconds - this.start) * scale;
    const places = new Map(this.rows.map((key, place) => [key, place]));
    // Not a number, where a pitch has no row.
    const y = (pitch) => {
      const key = Math.round(pitch);
      return RULER_HEIGHT + (places.get(key) + 0.5 + key - pitch) * row;
    };
    const top = (key) => y(key) - row / 2;
    const view = { pen, width, height, row, scale, x, y, top, sounding: new Map() };
    this.#drawRows(view);
    this.#drawTimes(view);
    if (loop) {
      const [left, right] = loop.map(x);
      box(pen, colour("loop"), left, 0, right - left, height, 0.14);
      box(pen, colour("loop"), left, 0, right - left, 4);
      for (const edge of [left, right - 1]) box(pen, colour("loop"), edge, 0, 1, height);
    }
    this.#drawNotes(view, time);
    for (const curve of this.song.curves) {
      if (this.parts.some(({ name }) => name === curve.name)) this.#drawCurve(view, curve);
    }
    this.#nameNotes(view, time);
    this.#drawKeys(view);
    if (this.holds(time)) box(pen, colour("text"), Math.min(x(time), width - 2), 0, 2, height);
    this.#nameSounding(view, time);
    this.#drawOverview(time, loop);
  }

  #drawRows({ pen, width, row, top }) {
    this.rows.forEach((key, place) => {
      box(pen, colour(isBlack(key) ? "black-row" : "white-row"), 0, top(key), width, row + 1);
      if (this.rows[place - 1] > key + 1) box(pen, colour("bar"), 0, top(key) - 1, width, 2);
      else if ([4, 11].includes(key % 12)) box(pen, colour("beat"), 0, Math.round(top(key)), width, 1);
    });
    box(pen, colour("page"), 0, 0, width, RULER_HEIGHT);
  }

  /** Bar numbers above, and minutes and seconds below. */
  #drawTimes({ pen, height, scale, x }) {
    const { tempo } = this.song;
    const step = [0.1, 0.5, 1, 2, 5, 10, 30, 60, 120, 300].find((s) => s * scale > 80) ?? 600;
    for (let tick = Math.floor(this.start / step); tick * step < this.start + this.span; tick++) {
      const left = Math.round(x(tick * step));
      box(pen, colour("beat"), left, tempo ? 21 : 0, 1, tempo ? 15 : height);
      label(
        pen,
        colour("faint"),
        clockText(tick * step, step < 1 ? 1 : 0),
        left + 4,
        tempo ? 27 : 18,
      );
    }
    if (!tempo) return;
    const beatWidth = (60 / tempo.bpm) * scale;
    for (const time of beatWidth > 10 ? tempo.beats.filter((time) => this.holds(time)) : []) {
      box(pen, colour("beat"), Math.round(x(time)), RULER_HEIGHT, 1, height);
    }
    const every = 2 ** Math.max(Math.ceil(Math.log2(12 / beatWidth)), 0);
    tempo.bars.forEach((beat, bar) => {
      if (bar % every || !this.holds(tempo.beats[beat])) return;
      const left = Math.round(x(tempo.beats[beat]));
      box(pen, colour("bar"), left, RULER_HEIGHT, 1, height);
      box(pen, colour("bar"), left, 4, 1, 14);
      label(pen, colour("text"), bar + 1, left + 4, 12);
    });
  }

  #drawNotes({ pen, row, scale, x, top, sounding }, time) {
    for (const part of this.parts) {
      for (const note of part.notes.filter((note) => this.#shows(note))) {
        const { onset, offset, key, velocity } = note;
        const sounds = soundsAt(time)(note);
        const length = Math.max((offset - onset) * scale - 1, 1);
        if (sounds) sounding.set(key, { note, tint: part.colour });
        pen.fillStyle = part.colour;
        pen.globalAlpha = sounds ? 1 : 0.5 + velocity / 320;
        pen.beginPath();
        pen.roundRect(x(onset), top(key) + 0.5, length, Math.max(row - 1, 1), 3);
        pen.fill();
        pen.globalAlpha = 1;
      }
    }
  }

  /** Every note that is wide enough. A name that would touch another moves along its note. */
  #nameNotes({ pen, width, row, x, y, top }, time) {
    // The curve runs through a note, and a thin one holds no name, so then the name goes above.
    const isInside = !this.song.curves.length && row >= NAME_HEIGHT;
    const taken = [];
    for (const note of this.parts.flatMap((part) => part.notes)) {
      let left = Math.max(x(note.onset), KEYS_WIDTH) + 1;
      const right = Math.min(x(note.offset), width);
      if (right - left < 12 || (soundsAt(time)(note) && this.holds(time))) continue;
      const size = pen.measureText(nameOf(note)).width;
      const level = isInside ? y(note.key) + 1 : Math.max(top(note.key) - 6, RULER_HEIGHT + 6);
      const touches = (other) =>
        Math.abs(other.level - level) < NAME_HEIGHT && other.left < left + size && left < other.right;
      for (let other; (other = taken.find(touches)); ) left = other.right + 3;
      if (left + size > right + 1) continue;
      taken.push({ level, left, right: left + size });
      if (!isInside) {
        Object.assign(pen, { strokeStyle: colour("page"), lineWidth: 3, lineJoin: "round" });
        pen.strokeText(nameOf(note), left, level);
      }
      label(pen, colour(isInside ? "page" : "text"), nameOf(note), left + isInside, level);
    }
  }

  /** Beside the playhead, whatever the height of the rows. Names that would touch step aside. */
  #nameSounding({ pen, width, x, y, sounding }, time) {
    if (!this.holds(time)) return;
    const side = x(time) > width - 120 ? -1 : 1;
    const levels = [];
    for (const [key, { note, tint }] of [...sounding].sort(([a], [b]) => b - a)) {
      const level = y(key) - (this.song.curves.length ? 12 : 0);
      const free = levels.findIndex((above) => level - above >= 15);
      const place = free < 0 ? levels.length : free;
      levels[place] = level;
      const left = x(time) - 16 + side * (22 + 34 * place);
      box(pen, colour("page"), left, level - 7, 32, 14, 0.9);
      label(pen, tint, nameOf(note), left + 3, level + 1);
    }
  }

  #drawCurve({ pen, width, height, scale, x, y }, { pitches, step, colour: tint }) {
    const stride = Math.max(Math.floor(0.5 / (step * scale)), 1);
    const first = Math.floor(this.start / step / stride) * stride;
    pen.save();
    pen.beginPath();
    pen.rect(0, RULER_HEIGHT, width, height);
    pen.clip();
    pen.beginPath();
    for (let frame = first; (frame - stride) * step < this.start + this.span; frame += stride) {
      const [pitch, before] = [pitches[frame], pitches[frame - stride]];
      const joins = before && Math.abs(pitch - before) < 4 && !isNaN(y(before));
      if (pitch) pen[joins ? "lineTo" : "moveTo"](x(frame * step), y(pitch));
    }
    pen.lineJoin = pen.lineCap = "round";
    // A dark edge sets the curve off from the notes of its own colour.
    const line = scale > 30 ? 1.6 : 0.7;
    for (const [strokeStyle, lineWidth] of [[colour("page"), 2.2 * line], [tint, line]]) {
      Object.assign(pen, { strokeStyle, lineWidth }).stroke();
    }
    pen.restore();
  }

  #drawKeys({ pen, height, row, y, top: topOf, sounding }) {
    box(pen, colour("page"), 0, 0, KEYS_WIDTH, RULER_HEIGHT);
    box(pen, "#d9dde7", 0, RULER_HEIGHT, KEYS_WIDTH, height);
    for (const key of this.rows) {
      const [top, tint] = [topOf(key), key === this.pressed ? colour("loop") : sounding.get(key)?.tint];
      if (isBlack(key)) box(pen, colour("faint"), 0, y(key) - 0.5, KEYS_WIDTH, 1);
      if ([4, 11].includes(key % 12)) box(pen, colour("faint"), 0, top, KEYS_WIDTH, 1);
      if (isBlack(key)) box(pen, colour("control"), 0, top, KEYS_WIDTH / 2, row);
      if (!tint) continue;
      // A black key keeps its short shape and a dark rim when it is lit.
      if (isBlack(key)) box(pen, tint, 0, top + row / 6, KEYS_WIDTH / 2 - 4, row / 1.5);
      else box(pen, tint, 0, top, KEYS_WIDTH, row);
    }
    for (const key of this.rows) {
      const isNamed = key % 12 === 0 || (row > 13 && !isBlack(key));
      if (isNamed) label(pen, colour("page"), spelt(key), KEYS_WIDTH - 18, y(key) + 1);
    }
  }

  #drawOverview(time, loop) {
    const { pen, width, height } = surface(this.overview);
    const [lowest, highest] = this.allKeys;
    const [scale, row] = [width / this.length, height / (highest - lowest + 1)];
    const band = (fill, from, to, alpha) =>
      box(pen, fill, from * scale, 0, (to - from) * scale, height, alpha);
    band(colour("page"), 0, this.length);
    band(colour("control"), this.start, this.start + this.span);
    if (loop) band(colour("loop"), ...loop, 0.4);
    for (const part of this.song.parts) {
      pen.fillStyle = part.colour;
      for (const { onset, offset, key } of part.notes) {
        const length = Math.max((offset - onset) * scale, 1);
        pen.fillRect(onset * scale, (highest - key) * row, length, Math.max(row, 1.5));
      }
    }
    box(pen, colour("text"), Math.min(time * scale, width - 2), 0, 2, height);
  }
}

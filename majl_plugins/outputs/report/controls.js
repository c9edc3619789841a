// Joins the page's controls to the player and the roll.

const PART_COLOURS = ["#ffb638", "#7ddc8a", "#ff8aa8", "#b9a0ff", "#6fc3ff", "#e8e36a", "#ff9466"];
const SHORTEST_LOOP = 0.2;
// A rest of this many seconds ends a phrase. A longer phrase than this ends at its longest break.
const PHRASE_REST = 0.35;
const LONGEST_PHRASE = 30;
// `]` takes the playhead back to the loop's start. For this many seconds, another `]` is a slip.
const SECOND_PRESS = 1.5;
// A finger that has moved this many pixels has shown which way it is going.
const TOUCH_SLACK = 8;

const element = (id) => document.getElementById(id);
const readable = (name) => name.replaceAll("_", " ");
const song = JSON.parse(element("song").textContent);
// A source's stem, notes and curve share its name and its colour.
const sourceNames = [...new Set([...song.parts, ...song.curves].map(({ name }) => name))];
const tints = new Map(
  sourceNames.map((name, index) => [
    name,
    PART_COLOURS[index] ?? `hsl(${(index * 137.5) % 360} 70% ${index % 2 ? 78 : 58}%)`,
  ]),
);
for (const curve of song.curves) {
  curve.colour = sourceNames.length > 1 ? tints.get(curve.name) : colour("curve");
}
song.parts.forEach((part) => {
  part.colour = tints.get(part.name);
  part.notes = part.notes.map(([onset, offset, key, velocity]) => ({
    onset,
    offset,
    key,
    velocity,
  }));
});
const notes = song.parts.flatMap((part) => part.notes).sort((a, b) => a.onset - b.onset);
const player = new Player(song);
const roll = new Roll(song, element("roll"), element("overview"));
const words = new Words(song.lines, element("words"), (time) => player.seek(time));
const strips = [];
// The stretch that is being dragged out on the ruler.
let chosen = null;
// The loop that a seek has left, which `[` and `]` take up again.
let lastLoop = null;
// Whether the view moves on with the playhead. Scrolling away from the playhead stops that.
let follows = true;
let frameRequest = 0;
let lastKey = "";

function redraw() {
  frameRequest ||= requestAnimationFrame(() => {
    frameRequest = 0;
    const { time } = player;
    if (follows && !roll.holds(time)) roll.show(time - 0.1 * roll.span);
    follows = roll.holds(time);
    roll.draw(time, chosen ?? player.loop);
    element("clock").textContent = `${clockText(time, 1)} / ${clockText(song.seconds, 1)}`;
    element("position").value = time;
    element("position").ariaValueText = clockText(time);
    showNow(time);
    words.show(time);
    if (player.playing) redraw();
  });
}

/** The bar, and each source's notes at the playhead. */
function showNow(time) {
  if (song.tempo) element("bar").textContent = `Bar ${roll.barAt(time)}`;
  for (const part of song.parts) {
    const chord = part.notes.filter(soundsAt(time)).sort((a, b) => a.key - b.key);
    part.readout.data = [...new Set(chord.map(nameOf))].join(" ") || "–";
  }
}

function lookAround(move) {
  move();
  follows = roll.holds(player.time);
  redraw();
}

/** The playhead comes to the middle, if it is in view. */
function zoom(factor) {
  const middle = roll.holds(player.time) ? player.time : roll.start + roll.span / 2;
  const span = clamp(roll.span / factor, SHORTEST_VIEW, roll.length);
  lookAround(() => roll.show(middle - span / 2, span));
}

/** The phrase at this time, or the next one, or else the last. Without notes, four seconds. */
function phraseAt(time) {
  // One source rests where another plays on, so a solo source leads, or else the singer.
  const parts = song.parts.filter((part) => part.notes.length);
  const isSolo = ({ name }) => strips.some((strip) => strip.solo && strip.source === name);
  const line = (parts.find(isSolo) ?? parts.find((part) => part.isSung) ?? parts[0])?.notes ?? [];
  const runs = [];
  for (const { onset, offset } of [...line].sort((a, b) => a.onset - b.onset)) {
    const last = runs.at(-1);
    if (last && onset < last[1] - 0.001) last[1] = Math.max(last[1], offset);
    else runs.push([onset, offset]);
  }
  if (!runs.length) return [Math.min(time, song.seconds - 4), time + 4];
  const here = Math.min(runs.findLastIndex(([, end]) => end <= time) + 1, runs.length - 1);
  const restAfter = (index) => runs[index + 1][0] - runs[index][1];
  let [first, last] = [here, here];
  while (first > 0 && restAfter(first - 1) < PHRASE_REST) first--;
  while (last < runs.length - 1 && restAfter(last) < PHRASE_REST) last++;
  while (first < last && runs[last][1] - runs[first][0] > LONGEST_PHRASE) {
    // Of equal breaks, the one nearest the middle.
    const merit = (index) => restAfter(index) - 1e-6 * Math.abs(2 * index + 1 - first - last);
    let cut = first;
    for (let index = first; index < last; index++) if (merit(index) > merit(cut)) cut = index;
    if (here <= cut) last = cut;
    else first = cut + 1;
  }
  return [runs[first][0] - 0.15, runs[last][1] + 0.15];
}

/** The other end stays where it was, unless the playhead has passed it. */
function moveLoopEnd(isStart) {
  const { time } = player;
  const [start, end] = player.loop ?? lastLoop ?? [0, song.seconds];
  if (!isStart && lastKey === "]" && player.loop && time < start + SECOND_PRESS) return;
  const ends = isStart ? [time, end >= time ? end : song.seconds] : [start <= time ? start : 0, time];
  if (ends[1] - ends[0] >= SHORTEST_LOOP) loopOver(ends);
}

function loopOver(ends) {
  const end = clamp(Math.max(...ends), SHORTEST_LOOP, roll.length);
  const start = clamp(Math.min(...ends), 0, end - SHORTEST_LOOP);
  const fits = end - start < roll.span;
  if (fits && !(roll.holds(start) && roll.holds(end))) roll.show((start + end - roll.span) / 2);
  lastLoop = [start, end];
  player.setLoop(lastLoop);
}

function stepSpeed(step) {
  const menu = element("speed");
  menu.selectedIndex = clamp(menu.selectedIndex + step, 0, menu.length - 1);
  player.setSpeed(Number(menu.value));
}

function showHeader() {
  const facts = [`${notes.length} ${notes.length === 1 ? "note" : "notes"}`];
  if (song.transposedBy) {
    facts.push(`Transposed by ${song.transposedBy > 0 ? "+" : "−"}${Math.abs(song.transposedBy)}`);
  }
  if (song.speed !== 1) facts.push(`${song.speed}× the song's speed`);
  if (song.keys.length) facts.push(song.keys.map(({ name }) => name).join(", then "));
  if (song.tempo) facts.push(`${Number(song.tempo.bpm.toFixed(1))} BPM`, song.tempo.metre);
  for (const fact of [...facts, `A = ${Number(song.tuning.toFixed(1))} Hz`]) {
    element("facts").appendChild(document.createElement("li")).textContent = fact;
  }
  element("bar").hidden = !song.tempo;
  for (const part of song.parts) {
    const item = element("now").appendChild(document.createElement("li"));
    item.style.setProperty("--colour", part.colour);
    item.appendChild(document.createElement("span")).textContent = readable(part.name);
    part.readout = item.appendChild(new Text());
  }
  const midi = new Blob([bytesOf(song.midi)], { type: "audio/midi" });
  Object.assign(element("download"), { href: URL.createObjectURL(midi), download: song.midiName });
}

/** A solo lifts a track's mute while it lasts, so that one press gives the notes alone. */
function applyMixer() {
  const anySolo = strips.some(({ solo }) => solo);
  const heard = new Set();
  for (const { track, node, source, mute, solo } of strips) {
    const slider = node.querySelector("input");
    const level = (anySolo ? solo : !mute) ? slider.valueAsNumber : 0;
    if (level) heard.add(source);
    slider.ariaValueText = `${Math.round(100 * slider.valueAsNumber)}%`;
    node.querySelector(".level").textContent = slider.ariaValueText;
    player.setVolume(track, level);
    node.classList.toggle("silent", level === 0);
    node.querySelector(".mute").setAttribute("aria-pressed", mute && !solo);
    node.querySelector(".solo").setAttribute("aria-pressed", solo);
  }
  // With only the band playing, the roll keeps the notes to sing along to.
  const parts = song.parts.filter(({ name, notes }) => heard.has(name) && notes.length);
  roll.fit(parts.length ? parts : song.parts);
  redraw();
}

/** A slider follows a tap or a sideways drag, but not a finger that scrolls the page. */
function connectSlider(slider, apply) {
  let touch = null;
  const listen = (type, action) => slider.addEventListener(type, action, { passive: true });
  const take = (value) => {
    slider.value = value;
    apply();
  };
  slider.onpointerdown = ({ pointerType, clientX, clientY }) => {
    touch = pointerType === "touch" ? { clientX, clientY, before: slider.value } : null;
  };
  slider.oninput = () => {
    if (!touch || touch.way === "sideways") return apply();
    [touch.wanted, slider.value] = [slider.value, touch.before];
  };
  listen("touchmove", ({ targetTouches: [finger] }) => {
    if (!touch || touch.way) return;
    const [across, down] = ["clientX", "clientY"].map((axis) => Math.abs(finger[axis] - touch[axis]));
    if (Math.max(across, down) > TOUCH_SLACK) touch.way = across > down ? "sideways" : "down";
  });
  listen("touchend", () => {
    if (touch?.wanted !== undefined && !touch.way) take(touch.wanted);
    touch = null;
  });
  listen("touchcancel", () => (touch = null));
}

function addStrip(source, kind, tint, synth) {
  const name = `${readable(source)} ${kind}`.trim();
  const node = element("strip").content.firstElementChild.cloneNode(true);
  // An address such as report.html#accompaniment starts on that stem alone.
  const first = song.stems.find((stem) => location.hash === `#${encodeURIComponent(stem)}`);
  const mute = Boolean(synth) || (first ?? source) !== source;
  const strip = { node, source, track: player.addTrack(synth), mute, solo: false };
  node.querySelector(".name").textContent = name;
  node.setAttribute("aria-label", name);
  node.style.setProperty("--colour", tint);
  node.querySelector("input").setAttribute("aria-label", `Volume of ${name}`);
  connectSlider(node.querySelector("input"), applyMixer);
  for (const action of ["mute", "solo"]) {
    const button = node.querySelector(`.${action}`);
    button.setAttribute("aria-label", `${button.textContent} ${name}`);
    button.onclick = () => {
      if (action === "mute" && strip.solo) Object.assign(strip, { mute: true, solo: false });
      else strip[action] = !strip[action];
      applyMixer();
    };
  }
  element("mixer").append(node);
  strips.push(strip);
  return strip.track;
}

function connectButtons() {
  element("play").onclick = () => (player.playing ? player.pause() : player.play());
  element("loop").onclick = () =>
    player.loop ? player.setLoop((lastLoop = null)) : loopOver(phraseAt(player.time));
  element("speed").onchange = () => stepSpeed(0);
  element("zoom-in").onclick = () => zoom(1.6);
  element("zoom-out").onclick = () => zoom(1 / 1.6);
  element("zoom-all").onclick = () => zoom(0);
  element("position").max = song.seconds;
  connectSlider(element("position"), () => player.seek(element("position").valueAsNumber));
  // A browser may put old values back in the controls, and sends no event for those.
  addEventListener("pageshow", () =>
    setTimeout(() => {
      stepSpeed(0);
      applyMixer();
    }),
  );
  player.addEventListener("change", () => {
    const ends = player.loop?.map((time) => clockText(time, 1));
    element("play").textContent = player.playing ? "Pause" : "Play";
    element("loop").setAttribute("aria-pressed", Boolean(ends));
    if (!element("play").disabled)
      element("status").textContent = ends ? `Loop from ${ends.join(" to ")}` : "";
    follows = true;
    redraw();
  });
}

function connectKeys() {
  const press = (id) => () => element(id).click();
  const skip = (sign) => (event) => player.seek(player.time + sign * (event.shiftKey ? 10 : 2));
  const actions = {
    " ": press("play"),
    l: press("loop"),
    "+": press("zoom-in"),
    "=": press("zoom-in"),
    "-": press("zoom-out"),
    0: press("zoom-all"),
    ",": () => stepSpeed(-1),
    ".": () => stepSpeed(1),
    "[": () => moveLoopEnd(true),
    "]": () => moveLoopEnd(false),
    arrowleft: skip(-1),
    arrowright: skip(1),
    home: () => player.seek(0),
  };
  // A control keeps its own keys only if the keyboard, and not the mouse, led to it.
  let isPointing = false;
  addEventListener("pointerdown", () => ([isPointing, lastKey] = [true, ""]), { capture: true });
  addEventListener("keydown", (event) => {
    const key = event.key.toLowerCase();
    if (key === "tab") isPointing = false;
    const owner =
      key === " " ? "button, select, summary" : key.length > 1 && "select, .strip input";
    if (!actions[key] || (!isPointing && owner && event.target.matches(owner))) return;
    // Many keyboards need Alt or AltGr for a bracket.
    if (event.metaKey || ((event.ctrlKey || event.altKey) && !"[]".includes(key))) return;
    event.preventDefault();
    if (isPointing) document.activeElement.blur();
    actions[key](event);
    if (key !== " ") lastKey = key;
  });
}

/** A click seeks or sounds a key, a drag scrolls, a drag on the ruler loops, two fingers zoom. */
function connectPointers(canvas) {
  const pointers = new Map();
  let gesture;
  canvas.onpointerdown = ({ pointerId, offsetX, offsetY, button }) => {
    if (button) return;
    canvas.setPointerCapture(pointerId);
    if (offsetX < KEYS_WIDTH && offsetY >= RULER_HEIGHT) {
      player.sound((roll.pressed = roll.keyAt(offsetY)));
      return redraw();
    }
    pointers.set(pointerId, offsetX);
    const onRuler = offsetY < RULER_HEIGHT;
    gesture = { x: offsetX, time: roll.timeAt(offsetX), onRuler, moved: pointers.size > 1 };
  };
  canvas.onpointermove = ({ pointerId, offsetX }) => {
    if (!pointers.has(pointerId)) return;
    gesture.moved ||= Math.abs(offsetX - gesture.x) > 5;
    if (!gesture.moved) return;
    const before = pointers.get(pointerId);
    const other = [...pointers].find(([id]) => id !== pointerId)?.[1];
    pointers.set(pointerId, offsetX);
    const apart = (x) => Math.max(Math.abs(x - other), 20);
    lookAround(() => {
      if (other !== undefined) roll.zoom(apart(offsetX) / apart(before), roll.timeAt(other));
      else if (gesture.onRuler) chosen = [gesture.time, roll.timeAt(offsetX)].sort((a, b) => a - b);
      else roll.show(roll.start + (before - offsetX) / roll.pixelsPerSecond);
    });
  };
  canvas.onpointerup = canvas.onpointercancel = ({ pointerId, type }) => {
    roll.pressed = null;
    if (!pointers.delete(pointerId)) return redraw();
    if (type === "pointerup" && chosen) loopOver(chosen);
    else if (type === "pointerup" && !gesture.moved) player.seek(gesture.time);
    chosen = null;
    redraw();
  };
  canvas.onwheel = (event) => {
    const { ctrlKey, metaKey, shiftKey, deltaX, deltaY, offsetX } = event;
    const sideways = shiftKey ? deltaX || deltaY : Math.abs(deltaX) > Math.abs(deltaY) && deltaX;
    if (!ctrlKey && !metaKey && !sideways) return;
    event.preventDefault();
    lookAround(() => {
      if (sideways) roll.show(roll.start + sideways / roll.pixelsPerSecond);
      else roll.zoom(Math.exp(-clamp(deltaY, -30, 30) / 100), roll.timeAt(offsetX));
    });
  };
}

showHeader();
const stemTracks = song.stems.map((name) => addStrip(name, "", tints.get(name) ?? colour("faint")));
for (const name of sourceNames) {
  const [part, curve] = [song.parts, song.curves].map((all) => all.find((one) => one.name === name));
  if (part) addStrip(name, "notes", part.colour, noteSynth(song, part.notes));
  if (curve) addStrip(name, "pitch curve", curve.colour, curveSynth(song, curve));
}
applyMixer();
connectButtons();
connectKeys();
connectPointers(element("roll"));
new ResizeObserver(redraw).observe(element("roll"));
try {
  const sounds = document.querySelectorAll('script[type="audio/mpeg"]');
  for (const [index, track] of stemTracks.entries()) {
    await player.load(track, sounds[index].textContent);
  }
  element("status").textContent = "";
  element("play").disabled = false;
} catch (error) {
  element("status").textContent = `This browser could not load the audio: ${error.message}`;
}

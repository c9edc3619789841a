// Joins the page's controls to the player and the roll.

const PART_COLOURS = ["#ffb638", "#7ddc8a", "#ff8aa8", "#b9a0ff", "#6fc3ff", "#e8e36a", "#ff9466"];
const SHORTEST_LOOP = 0.2;
// A rest of this many seconds ends a phrase, and one without rests ends after this many.
const PHRASE_REST = 0.35;
const LONGEST_PHRASE = 8;

const element = (id) => document.getElementById(id);
const song = JSON.parse(element("song").textContent);
song.parts.forEach((part, index) => {
  part.colour = PART_COLOURS[index % PART_COLOURS.length];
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
const strips = [];
// The stretch that is being dragged out on the ruler.
let chosen = null;
// Whether the view moves on with the playhead. Scrolling away from the playhead stops that.
let follows = true;
let frameRequest = 0;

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
    if (player.playing) redraw();
  });
}

function lookAround(move) {
  move();
  follows = roll.holds(player.time);
  redraw();
}

function zoom(factor) {
  const around = roll.holds(player.time) ? player.time : roll.start + roll.span / 2;
  lookAround(() => roll.zoom(factor, around));
}

/** The phrase at this time or the next one, or else the seconds that follow. */
function phraseAt(time) {
  const phrases = [];
  for (const { onset, offset } of notes) {
    const last = phrases.at(-1);
    const goesOn = last && onset - last[1] < PHRASE_REST && onset - last[0] < LONGEST_PHRASE;
    if (goesOn) last[1] = Math.max(last[1], offset);
    else phrases.push([onset, offset]);
  }
  const [start, end] = phrases.find(([, end]) => end > time) ?? [time, time + 4];
  return [start - 0.15, end + 0.15];
}

function loopOver(ends) {
  const end = clamp(Math.max(...ends), SHORTEST_LOOP, roll.length);
  const start = clamp(Math.min(...ends), 0, end - SHORTEST_LOOP);
  const fits = end - start < roll.span;
  if (fits && !(roll.holds(start) && roll.holds(end))) roll.show((start + end - roll.span) / 2);
  player.setLoop([start, end]);
}

function stepSpeed(step) {
  const menu = element("speed");
  menu.selectedIndex = clamp(menu.selectedIndex + step, 0, menu.length - 1);
  player.setSpeed(Number(menu.value));
}

function showHeader() {
  const facts = [`${notes.length} ${notes.length === 1 ? "note" : "notes"}`];
  if (song.tempo) {
    const { bpm, bars } = song.tempo;
    facts.push(`${Number(bpm.toFixed(1))} BPM`, `${bars.at(-1) - bars.at(-2)}/4`);
  }
  for (const fact of [...facts, `A = ${song.tuning} Hz`]) {
    element("facts").appendChild(document.createElement("li")).textContent = fact;
  }
  const midi = new Blob([bytesOf(song.midi)], { type: "audio/midi" });
  Object.assign(element("download"), { href: URL.createObjectURL(midi), download: song.midiName });
}

/** A solo track is heard even if it is muted, so that one press gives the notes alone. */
function applyMixer() {
  const anySolo = strips.some(({ solo }) => solo);
  for (const { track, node, mute, solo } of strips) {
    const isHeard = anySolo ? solo : !mute;
    player.setVolume(track, isHeard ? node.querySelector("input").valueAsNumber : 0);
    node.classList.toggle("silent", !isHeard);
    node.querySelector(".mute").setAttribute("aria-pressed", mute);
    node.querySelector(".solo").setAttribute("aria-pressed", solo);
  }
}

function addStrip(name, tint, synth) {
  const node = element("strip").content.firstElementChild.cloneNode(true);
  const strip = { node, track: player.addTrack(synth), mute: Boolean(synth), solo: false };
  node.querySelector(".name").textContent = name;
  node.setAttribute("aria-label", name);
  node.style.setProperty("--colour", tint);
  node.querySelector("input").setAttribute("aria-label", `Volume of ${name}`);
  node.querySelector("input").oninput = applyMixer;
  for (const action of ["mute", "solo"]) {
    const button = node.querySelector(`.${action}`);
    button.setAttribute("aria-label", `${button.textContent} ${name}`);
    button.onclick = () => {
      strip[action] = !strip[action];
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
    player.loop ? player.setLoop(null) : loopOver(phraseAt(player.time));
  element("speed").onchange = () => stepSpeed(0);
  element("zoom-in").onclick = () => zoom(1.6);
  element("zoom-out").onclick = () => zoom(1 / 1.6);
  element("zoom-all").onclick = () => zoom(0);
  element("position").max = song.seconds;
  element("position").oninput = ({ target }) => player.seek(target.valueAsNumber);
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
    "[": () => loopOver([player.time, player.loop?.[1] ?? song.seconds]),
    "]": () => loopOver([player.loop?.[0] ?? 0, player.time]),
    arrowleft: skip(-1),
    arrowright: skip(1),
    home: () => player.seek(0),
  };
  addEventListener("keydown", (event) => {
    const key = event.key.toLowerCase();
    // A focused control keeps its own keys.
    const owner =
      key === " " ? "button, select, summary" : key.length > 1 && "select, .strip input";
    if (!actions[key] || (owner && event.target.matches(owner))) return;
    // Many keyboards need Alt or AltGr for a bracket.
    if (event.metaKey || ((event.ctrlKey || event.altKey) && !"[]".includes(key))) return;
    event.preventDefault();
    actions[key](event);
  });
  // After a click, Space should play, and not press that button again.
  addEventListener("click", ({ detail, target }) => detail && target.closest("button")?.blur());
}

/** A click seeks, a drag scrolls, a drag on the ruler loops, and two fingers zoom. */
function connectPointers(canvas) {
  const pointers = new Map();
  let gesture;
  canvas.onpointerdown = ({ pointerId, offsetX, offsetY, button }) => {
    if (button) return;
    canvas.setPointerCapture(pointerId);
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
    if (!pointers.delete(pointerId)) return;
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
const stemTracks = song.stems.map((name) => addStrip(name, colour("faint")));
for (const part of song.parts) {
  addStrip(`${part.name} notes`.trim(), part.colour, noteSynth(song, part.notes));
}
if (song.curve) addStrip("pitch curve", colour("curve"), curveSynth(song));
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

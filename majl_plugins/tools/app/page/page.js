// The choices, the list of songs and the one result that is open. The server holds all the state.

const POLL_MS = { busy: 400, idle: 2000 };
const SPEEDS = [50, 60, 70, 75, 80, 85, 90, 95, 100, 105, 110, 120, 150, 200];
// Each file's name on the page, and what it is for, in the order of the list.
const STEMS = {
  lead_vocals: ["Lead voice", "The main singer alone, to learn the part from"],
  vocals: ["Voices", "All the singing, without the band"],
  backing_vocals: ["Backing vocals", "Harmonies, answers and choirs"],
  accompaniment: ["Everything else", "What the other stems leave of the song"],
};
const FILES = {
  "score.musicxml": ["Sheet music", "To edit in MuseScore or another score program"],
  "lyrics.lrc": ["Timed words", "For music and karaoke players that show the words"],
  "ultrastar.txt": ["UltraStar song", "For the singing game. Unpack the ZIP into its song folder"],
  "ultrastar.flac": ["UltraStar audio", "The sound that the UltraStar song plays"],
  "notes.mid": ["MIDI", "The notes, for a keyboard or a music program"],
  "report.html": ["Player", "This player as one file, to keep or to send on"],
  "notes.csv": ["Table of notes", "Each note's time and pitch, for a spreadsheet"],
  "words.csv": ["Table of words", "Each word's time, for a spreadsheet"],
};

const element = (id) => document.getElementById(id);
const copyOf = (id) => element(id).content.firstElementChild.cloneNode(true);
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
const addressOf = ({ id }, ...more) => ["results", id, ...more].map(encodeURIComponent).join("/");
const isDone = ({ files }) => Object.keys(files).length > 0;
const isBusy = (result) => result.isQueued && !isDone(result) && !result.error;
const choices = element("choices");
const rows = new Map();
let state;
// The result that is open, and the songs of the last drop, of which the first to end is opened.
let shown = null;
let awaited = [];
let [timer, turn] = [0, 0];

/** Users' text only ever enters the page as text. */
function fill(node, texts) {
  for (const [selector, text] of Object.entries(texts)) {
    const target = node.querySelector(selector);
    if (target.textContent !== text) target.textContent = text;
  }
}

async function ask(address, settings) {
  const response = await fetch(address, settings);
  if (!response.ok) throw new Error(await response.text());
  return response;
}

function complain(text) {
  element("problems").append(make("p", { className: "error", textContent: text }));
  element("problems").scrollIntoView({ block: "nearest" });
}

function sizeText(bytes) {
  return bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;
}

function keyText(steps) {
  return steps ? `${Math.abs(steps)} ${steps > 0 ? "higher" : "lower"}` : "Original";
}

function settingsOf({ purpose, transpose, speed, words, format }) {
  const key = transpose ? `key ${keyText(transpose)}` : "original key";
  const pace = speed !== 1 && `${Math.round(100 * speed)}% speed`;
  return [purpose, key, pace, words && "words", format.toUpperCase()].filter(Boolean).join(" · ");
}

function errorOf(result) {
  const isStopped = !isBusy(result) && !isDone(result);
  return result.error || (isStopped ? "MAJL was stopped before this song was finished." : "");
}

function showChoices() {
  for (const { name, hint } of state.purposes) {
    const card = element("purposes").appendChild(copyOf("purpose"));
    fill(card, { b: name, small: hint });
    Object.assign(card.control, { value: name, checked: name === state.purposes[0].name });
  }
  for (let steps = 12; steps >= -12; steps--) {
    choices.transpose.add(new Option(keyText(steps), steps, !steps, !steps));
  }
  for (const speed of SPEEDS) {
    choices.speed.add(new Option(`${speed}%`, speed / 100, speed === 100, speed === 100));
  }
  element("limit").textContent = `Up to ${state.megabytes} MB each. They start at once.`;
  element("folder").textContent = state.folder;
  element("words-box").hidden = !state.purposes.some((purpose) => purpose.takes_words);
  choices.onchange = () => {
    const purpose = state.purposes.find(({ name }) => name === choices.purpose.value);
    choices.words.disabled = !purpose.takes_words;
    choices.words.placeholder = purpose.takes_words
      ? "Paste them before you add the song, to see them as you sing"
      : "This choice has no use for words";
  };
  choices.onchange();
}

function showRow(result) {
  if (!rows.has(result.id)) {
    const row = copyOf("row");
    row.querySelector(".open").onclick = () => {
      awaited = [];
      open(row.result).focus({ preventScroll: true });
    };
    row.querySelector(".cancel").onclick = () => remove(row.result);
    rows.set(result.id, row);
    element("list").prepend(row);
  }
  const row = rows.get(result.id);
  if (row.result && isBusy(row.result) && !isBusy(result)) {
    element("news").textContent = `${result.song} ${isDone(result) ? "is ready" : "has failed"}.`;
  }
  row.result = result;
  fill(row, {
    ".song": result.song,
    ".settings": settingsOf(result),
    ".stage": result.share === null ? "Waiting for its turn" : `${Math.floor(100 * result.share)}%`,
    ".error": errorOf(result),
    ".cancel": isBusy(result) ? "Cancel" : "Remove",
  });
  const [bar, stage, button] = row.querySelector(".work").children;
  row.querySelector(".work").hidden = isDone(result);
  bar.hidden = stage.hidden = !isBusy(result);
  Object.assign(bar, { value: result.share ?? 0, ariaLabel: result.song });
  button.ariaLabel = `${button.textContent} ${result.song}`;
}

function showList() {
  const results = state.results.sort((a, b) => a.created - b.created);
  for (const [id, row] of rows) {
    if (results.some((now) => now.id === id && now.created === row.result.created)) continue;
    rows.delete(id);
    row.remove();
  }
  results.forEach(showRow);
  const working = results.find((result) => isBusy(result) && result.share !== null);
  document.title = working ? `${Math.floor(100 * working.share)}% · MAJL` : "MAJL";

  const now = rows.get(shown?.id)?.result;
  const ready = results.find((result) => awaited.includes(result.id) && isDone(result));
  if (ready) awaited = [];
  if (ready && !isPlaying()) open(ready);
  else if (!now) show(results.findLast(isDone) ?? results.find(isBusy));
  else if (isBusy(now) !== isBusy(shown) || isDone(now) !== isDone(shown)) show(now);
}

function isPlaying() {
  const play = document.querySelector("iframe")?.contentDocument?.getElementById("play");
  return play?.textContent === "Pause" || document.querySelector("audio")?.paused === false;
}

/** On a narrow page the result lies below the list, so it is brought into view. */
function open(result) {
  show(result);
  element("shown").scrollIntoView();
  return element("shown");
}

function show(result) {
  if (result === shown) return;
  shown = result;
  for (const [id, row] of rows) row.querySelector(".open").ariaCurrent = id === result?.id;
  element("welcome").hidden = Boolean(result);
  element("again").hidden = !result;
  element("again").textContent = `Or use again: ${result?.song}`;
  element("shown").querySelector("article")?.remove();
  if (!result) return;
  const view = element("shown").appendChild(copyOf("result"));
  const part = (selector) => view.querySelector(selector);
  const main = result.main && `${result.main}.${result.format}`;
  const sizes = Object.values(result.files);
  const size = sizeText(result.files[main] ?? sizes.reduce((sum, bytes) => sum + bytes, 0));
  fill(view, {
    ".song": result.song,
    ".settings": settingsOf(result),
    ".download b": "Download",
    ".download small": `${result.purpose} · ${main ? result.format.toUpperCase() : "ZIP"} · ${size}`,
    ".error": errorOf(result),
    ".remark": isBusy(result) ? "This song is on its way." : result.remarks.join("\n"),
  });
  part(".archive").href = addressOf(result, "archive");
  part(".download").href = main ? addressOf(result, "files", main) : part(".archive").href;
  part(".download").hidden = part(".more").hidden = !isDone(result);
  part(".files").append(...fileItems(result, main));
  if (result.files["report.html"]) showPlayer(part("iframe"), result);
  else part("iframe").remove();
  if (result.files[main] && !part("iframe")) part("audio").src = part(".download").href;
  else part("audio").remove();
  part(".score").hidden = !result.files["score.musicxml"];
  // The score is engraved only when it comes near the window.
  const watcher = new IntersectionObserver(
    (changes) => {
      if (!changes.some((change) => change.isIntersecting)) return;
      watcher.disconnect();
      showScore(part(".pages"), result);
    },
    { rootMargin: "300px" },
  );
  watcher.observe(part(".score"));
  part(".print").onclick = () => print();
  part(".remove").onclick = () => confirm(`Delete the files of ${result.title}?`) && remove(result);
}

function fileItems(result, main) {
  const known = [...Object.keys(STEMS).map((stem) => `${stem}.${result.format}`), ...Object.keys(FILES)];
  // Further instruments come after the voices, and pitch curves last.
  const rank = (name) => known.indexOf(name) + 1 || (name.endsWith(".csv") ? known.length + 1 : 3.5);
  const names = Object.keys(result.files).filter((name) => name !== main);
  return names.sort((a, b) => rank(a) - rank(b)).map((name) => {
    const [title, use] = FILES[name] ?? describe(name);
    const item = make("li");
    item.append(
      make("a", { href: addressOf(result, "files", name), download: "", textContent: title }),
      make("span", { textContent: use }),
      make("small", { textContent: sizeText(result.files[name]) }),
    );
    return item;
  });
}

function describe(name) {
  const [stem] = name.split(".");
  const source = stem.replaceAll("_", " ");
  if (name.endsWith("f0.csv")) {
    return [stem === "f0" ? "Pitch curve" : `Pitch of ${source}`, "The exact pitch at each moment, as a table"];
  }
  return STEMS[stem] ?? [source[0].toUpperCase() + source.slice(1), `The ${source} alone`];
}

/** It starts on the main mix, and is as high as its content, so that only the page scrolls. */
function showPlayer(frame, result) {
  const mix = result.main ? `#${encodeURIComponent(result.main)}` : "";
  frame.src = addressOf(result, "files", "report.html") + mix;
  frame.onload = () => {
    const page = frame.contentDocument.documentElement;
    page.classList.add("embedded");
    page.style.setProperty("--room", `${innerHeight - 350}px`);
    const fit = () => (frame.style.height = `${page.offsetHeight + 3}px`);
    new frame.contentWindow.ResizeObserver(fit).observe(page);
    takeDrops(frame.contentWindow);
  };
}

async function showScore(pages, result) {
  try {
    const response = await ask(`${addressOf(result, "score")}?width=${pages.clientWidth}`);
    const pictures = (await response.json()).map((page, place) => {
      const src = URL.createObjectURL(new Blob([page], { type: "image/svg+xml" }));
      return make("img", { src, alt: `Page ${place + 1} of the sheet music` });
    });
    pages.replaceChildren(...pictures);
  } catch (error) {
    pages.replaceChildren(make("p", { className: "error", textContent: error.message }));
  }
}

/** Files, or results to make `again`. The words are those of one song, so the first takes them. */
async function add(songs) {
  const form = new FormData(choices);
  const hasWords = Boolean(form.get("words")?.trim());
  element("problems").replaceChildren();
  element("news").textContent = "";
  const added = (awaited = []);
  for (const song of songs) {
    try {
      if (song.size > state.megabytes * 2 ** 20) {
        throw new Error(`It is larger than ${state.megabytes} MB. An MP3 of it would be smaller.`);
      }
      form.set(...(song.again ? ["again", song.again] : ["song", song]));
      const { id } = await (await ask("results", { method: "POST", body: form })).json();
      added.push(id);
      if (hasWords && form.has("words")) {
        element("news").textContent = `The words went with ${song.name}.`;
        choices.words.value = "";
        form.delete("words");
      }
      await refresh();
      rows.get(id)?.scrollIntoView({ block: "nearest" });
    } catch (error) {
      const isUnsent = error instanceof TypeError;
      complain(`${song.name}: ${isUnsent ? "It could not be sent. Is it a folder?" : error.message}`);
    }
  }
}

/** A text file among the songs holds the words. */
async function take(files) {
  const isText = ({ name }) => /\.(txt|lrc)$/i.test(name);
  const [texts, songs] = [files.filter(isText), files.filter((file) => !isText(file))];
  if (texts.length && texts.length + Math.max(songs.length, 1) > 2) {
    return complain("Words belong to one song. Add each song with its own text file, in turn.");
  }
  if (texts.length) {
    const reader = new FileReader();
    await new Promise((done) => Object.assign(reader, { onloadend: done }).readAsText(texts[0]));
    choices.words.value = reader.result;
  }
  await add(songs);
}

async function remove(result) {
  try {
    await ask(addressOf(result), { method: "DELETE" });
    element("news").textContent = `${result.song} was ${isBusy(result) ? "cancelled" : "removed"}.`;
  } catch (error) {
    complain(`${result.song}: ${error.message}`);
  }
  await refresh();
  if (document.activeElement === document.body) {
    (element("list").querySelector(".open") ?? element("pick")).focus({ preventScroll: true });
  }
}

/** Anywhere on the page. Text that is dragged into the box of words is left alone. */
function takeDrops(target) {
  for (const type of ["dragover", "dragleave", "drop"]) {
    target.addEventListener(type, (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      document.documentElement.classList.toggle("dragging", type === "dragover");
      if (type === "drop") take([...event.dataTransfer.files]);
    });
  }
}

async function refresh() {
  const own = ++turn;
  const fresh = await ask("state").then((response) => response.json(), () => null);
  // A slow answer must not undo a newer one.
  if (own !== turn) return;
  clearTimeout(timer);
  timer = setTimeout(refresh, POLL_MS[fresh?.results.some(isBusy) ? "busy" : "idle"]);
  element("offline").hidden = Boolean(fresh);
  if (!fresh) return;
  const isFirst = !state;
  state = fresh;
  if (isFirst) showChoices();
  showList();
}

element("pick").onclick = () => element("songs").click();
element("again").onclick = () => add([{ name: shown.song, again: shown.id }]);
element("songs").onchange = ({ target }) => {
  take([...target.files]);
  target.value = "";
};
choices.onsubmit = (event) => event.preventDefault();
takeDrops(window);
refresh();

// The song's words, a line each. The line that is being sung stays in the middle.

// The next line comes up when this one has ended, but no sooner than this many seconds ahead.
const LINE_LEAD = 3;
// A click starts this many seconds before its line, so that the first word is heard whole.
const BREATH = 0.2;

class Words {
  #current = null;
  #lit = null;

  /** `lines` hold words as `[onset, offset, text]`. */
  constructor(lines, list, seek) {
    this.list = list;
    this.lines = [];
    for (const words of lines) {
      const node = list.appendChild(document.createElement("li"));
      const [onset] = words[0];
      const before = this.lines.at(-1)?.words.at(-1).offset ?? -Infinity;
      const from = clamp(before, onset - LINE_LEAD, onset);
      node.dir = "auto";
      node.onclick = () => seek(Math.max(onset - BREATH, from + 0.001));
      const shown = words.map(([onset, offset, text]) => {
        const word = Object.assign(document.createElement("span"), { textContent: text });
        node.append(word, " ");
        return { onset, offset, node: word };
      });
      this.lines.push({ node, from, words: shown });
    }
    list.hidden = !lines.length;
    list.onkeydown = (event) => {
      const way = { ArrowUp: "previous", ArrowDown: "next" }[event.key];
      if (!way) return;
      event.preventDefault();
      this.#current.node[`${way}ElementSibling`]?.click();
    };
  }

  show(time) {
    const line = this.lines.findLast(({ from }) => from <= time) ?? this.lines[0];
    if (line !== this.#current && line) {
      this.#current?.node.removeAttribute("aria-current");
      line.node.setAttribute("aria-current", "true");
      const { offsetTop, offsetHeight } = line.node;
      this.list.scrollTop = offsetTop + (offsetHeight - this.list.clientHeight) / 2;
      this.#current = line;
    }
    this.#lit?.classList.remove("lit");
    this.#lit = line?.words.find(soundsAt(time))?.node;
    this.#lit?.classList.add("lit");
  }
}

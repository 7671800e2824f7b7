// Follows the output of an app's containers.

const keptLines = 1000;
const longestLine = 4000;

/** @typedef {{time: number, service: string, replica: number, container: string, stream: string, text: string, skipped?: number}} Output */
/** @typedef {Output & {row?: Element}} Line */

/** Control sequences, then strings such as titles and links, then the short escapes. Any may be cut off. */
const escapes = /\x1b\[([0-?]*)[ -/]*([@-~]|$)|\x1b[\]PX^_].*?(?:\x07|\x1b\\|$)|\x1b[ -/]*[0-~]?/gs;

/** Control characters but the tab, and those that would reorder what follows. */
const invisibles = /[\0-\x08\x0a-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g;

/** Turns a line into what a terminal would leave on the screen, with its basic colours. @param {string} line */
function paint(line) {
  const text = line.split("\r").findLast((part) => part.replace(escapes, "")) ?? ""; // A progress bar redraws itself.
  /** @type {Child[]} */
  const parts = [];
  let colour = "";
  let from = 0;
  /** @param {number} to */
  const emit = (to) => {
    const plain = text.slice(from, to).replace(invisibles, "");
    if (plain) parts.push(colour ? html("span", { class: colour }, plain) : plain);
  };
  for (const match of text.matchAll(escapes)) {
    emit(match.index);
    from = match.index + match[0].length;
    for (const code of match[2] === "m" ? match[1].replace(/\b([345]8);(5;\d+|2(;\d+){3})/g, "$1").split(";") : []) {
      if (/^[39][1-6]$/.test(code)) colour = `ansi${code[1]}`;
      else if (/^(0*|[39]\d)$/.test(code)) colour = "";
    }
  }
  emit(text.length);
  return parts;
}

/** The log panel, for one choice of app and service. */
class LogView {
  /** In order of time. @type {Line[]} */
  lines = [];
  /** By container and stream, the line that has not ended yet. @type {Map<string, Line>} */
  unfinished = new Map();
  /** By container and stream, the time of the latest output. @type {Map<string, number>} */
  latest = new Map();
  problem = "";
  forbidden = false;
  drawing = false;
  following = true;
  scrollTop = 0;
  /** @type {?AbortController} */
  connection = null;

  /** @param {string} app @param {string} service */
  constructor(app, service) {
    this.app = app;
    this.service = service;
    show("log-lines");
    show("log-source", service || "All services");
    this.draw();
  }

  /** Starts to follow, unless it does already. */
  async connect() {
    if (this.connection || this.forbidden || !this.app) return;
    const { signal } = (this.connection = new AbortController());
    const seen = new Map(this.latest);
    try {
      const query = new URLSearchParams({ tail: this.service ? "300" : "100", ...(this.service && { service: this.service }) });
      const reply = await request(`apps/${encodeURIComponent(this.app)}/logs?${query}`, "containers:read", signal);
      this.problem = "";
      const reader = /** @type {ReadableStream<BufferSource>} */ (reply.body).pipeThrough(new TextDecoderStream()).getReader();
      for (let rest = "", read; !(read = await reader.read()).done; ) {
        const records = (rest + read.value).split("\n");
        rest = records.pop() ?? "";
        for (const record of records) this.add(JSON.parse(record), seen);
        this.drawSoon();
      }
    } catch (error) {
      if (error instanceof Refusal) [this.problem, this.forbidden] = [error.message, error.status === 403];
    }
    this.connection = null; // The next refresh connects again.
    this.drawSoon();
  }

  disconnect() {
    this.connection?.abort();
  }

  /** @param {Output} output @param {Map<string, number>} seen is where an earlier connection got to */
  add(output, seen) {
    const source = `${output.container} ${output.stream}`;
    if (output.time <= (seen.get(source) ?? 0)) return;
    this.latest.set(source, output.time);
    if (output.skipped) {
      this.unfinished.delete(source);
      this.lines.push({ ...output, stream: "gap", text: `${formatBytes(output.skipped)} came too fast to show; yoq logs has them` });
    }
    for (const piece of output.text.match(/[^\n]*\n|[^\n]+/g) ?? []) {
      let line = this.unfinished.get(source);
      if (!line) this.lines.push((line = { ...output, text: "" }));
      line.text += piece.replace(/\n$/, "");
      if (line.text.length > longestLine) line.text = line.text.slice(line.text.lastIndexOf("\r", line.text.length - 2) + 1).slice(0, longestLine) + "…";
      line.row?.remove();
      line.row = undefined;
      if (piece.endsWith("\n")) this.unfinished.delete(source);
      else this.unfinished.set(source, line);
    }
  }

  drawSoon() {
    if (this.drawing) return;
    this.drawing = true;
    setTimeout(() => {
      this.drawing = false;
      if (this === logView) this.draw();
    }, 100);
  }

  draw() {
    const panel = byId("log-lines");
    // More are kept for a reader who has scrolled back, lest they vanish under their eyes.
    const excess = this.lines.length - keptLines * (this.following ? 1 : 5);
    for (const line of this.lines.sort((a, b) => a.time - b.time).splice(0, excess)) line.row?.remove();

    const wanted = /** @type {HTMLInputElement} */ (byId("log-filter")).value.toLowerCase();
    let shown = 0;
    /** @type {?Element} */
    let next = null;
    for (const line of this.lines.toReversed()) {
      line.row ??= panel.insertBefore(this.rowOf(line), next);
      const hidden = wanted !== "" && !line.row.textContent?.toLowerCase().includes(wanted);
      line.row.toggleAttribute("hidden", hidden);
      if (!hidden) shown++;
      next = line.row;
    }
    show("log-notice", this.problem || (!shown && (this.lines.length ? "No line matches." : "No output yet.")));
    if (this.following) panel.scrollTop = panel.scrollHeight;
    this.scrollTop = panel.scrollTop;
    byId("log-end").hidden = this.following;
  }

  /** Only scrolling up ends following: a change of size also moves the end out of sight. */
  scrolled() {
    const { scrollTop, scrollHeight, clientHeight } = byId("log-lines");
    this.following = scrollHeight - scrollTop - clientHeight < 8 || (this.following && scrollTop >= this.scrollTop);
    this.scrollTop = scrollTop;
    byId("log-end").hidden = this.following;
  }

  /** @param {Line} line */
  rowOf(line) {
    const source = replicaName(line.service, line.replica);
    return html("div", { class: line.stream },
      html("time", {}, formatClock(line.time)),
      html("span", { class: `source ${hueOf(this.app, line.service)}`, title: `${source}: ${line.stream} of ${line.container.slice(0, 12)}` }, source),
      html("span", { class: "text" }, paint(line.text)));
  }
}

let logView = new LogView("", "");

/** @param {Choice} choice */
function followLogs({ app, service }) {
  if (app !== logView.app || service !== logView.service) {
    logView.disconnect();
    logView = new LogView(app, service);
  }
  // A browser has six connections to a server for all its tabs.
  if (document.hidden) logView.disconnect();
  else logView.connect();
}

// CPU and memory over time. The samples are this tab's own: the server keeps none.

const plotSeconds = 15 * 60;
const plotLines = 6;
const plotMargin = { left: 62, right: 16, top: 8, bottom: 22 };

/** @typedef {{cpu: number, memory: number, cpuSeconds: number, running: number}} Usage */
/** @typedef {{time: number, usage: Map<string, Usage>}} Sample */

/** @type {Sample[]} */
const samples = [];

/** How far across the plots the pointer is, from 0 to 1. @type {?number} */
let pointerAt = null;

/** @param {Workload} w */
const keyOf = (w) => `${w.app}/${w.name}`;

/**
 * With no workloads, it leaves a gap in every line. The server's cpu_pct is of a
 * tenth of a second and would miss most bursts, so it becomes the mean since the
 * last sample wherever that had the same replicas.
 * @param {Workload[]} workloads
 */
function recordUsage(workloads) {
  const last = samples.at(-1);
  /** @type {Map<string, Usage>} */
  const usage = new Map();
  for (const w of workloads.filter((w) => w.running)) {
    const before = last?.usage.get(keyOf(w));
    if (last && before?.running === w.running && before.cpuSeconds <= w.cpu_secs) w.cpu_pct = (100 * (w.cpu_secs - before.cpuSeconds)) / (now() - last.time);
    usage.set(keyOf(w), { cpu: w.cpu_pct, memory: w.memory_bytes, cpuSeconds: w.cpu_secs, running: w.running });
  }
  samples.push({ time: now(), usage });
  while (samples[0].time < now() - plotSeconds) samples.shift();
}

const measures = {
  cpu: {
    title: "CPU",
    format: formatPercent,
    /** A round top for the axis. @param {number} peak */
    ceiling(peak) {
      const decade = 10 ** Math.floor(Math.log10(Math.max(peak, 1)));
      return decade * ([1, 2, 4, 6, 8].find((n) => n * decade >= peak) ?? 10);
    },
  },
  memory: {
    title: "Memory",
    format: formatBytes,
    /** @param {number} peak */
    ceiling: (peak) => 2 ** Math.ceil(Math.log2(Math.max(peak, 2 ** 20))),
  },
};

/** @param {keyof measures} measure @param {Workload[]} workloads */
function renderPlot(measure, workloads) {
  const { title, format, ceiling } = measures[measure];
  const all = workloads
    .map((w) => {
      const values = samples
        .map((s) => s.usage.get(keyOf(w))?.[measure])
        // A lone sample, as of a brief cron, draws no line and so must not stretch the axis.
        .map((v, i, all) => (i + 1 < all.length && (all[i - 1] ?? all[i + 1]) === undefined ? undefined : v));
      return { w, values, peak: Math.max(...values.map((v) => v ?? -1)) };
    })
    .filter((line) => line.peak >= 0);
  if (!all.length) return show(measure, heading(title, ""), notice("Nothing is running."));
  const highest = all.toSorted((a, b) => b.peak - a.peak).slice(0, plotLines);
  const lines = all.filter((line) => highest.includes(line));
  // A large app has more workloads than there are hues.
  const styles = lines.map(({ w }) => hueOf(w.app, w.name)).map((hue, i, all) => (all.indexOf(hue) < i ? `${hue} dashed` : hue));

  const width = byId(measure).clientWidth;
  const height = 104;
  const end = samples[samples.length - 1].time;
  const span = Math.max(end - samples[0].time, 30);
  const top = ceiling(highest[0].peak);
  const { left, right, bottom } = plotMargin;
  /** @param {number} time */
  const x = (time) => Math.round(10 * (width - right - ((end - time) / span) * (width - left - right))) / 10;
  /** @param {number} value */
  const y = (value) => Math.round(10 * (height - bottom - (value / top) * (height - bottom - plotMargin.top))) / 10;

  const pointed = end - span * (1 - (pointerAt ?? 1));
  const at = Math.max(samples.findLastIndex((s) => s.time <= pointed), 0);
  /** @param {(number | undefined)[]} values */
  const path = (values) => values.map((v, i) => (v === undefined ? "" : `${values[i - 1] === undefined ? "M" : "L"}${x(samples[i].time)} ${y(v)}`)).join("");

  show(measure,
    heading(title, pointerAt !== null ? `at ${formatClock(samples[at].time)}` : all.length > lines.length ? `Highest ${lines.length} of ${all.length}` : measure === "cpu" && "100% is one core"),
    svg("svg", { class: "plot", width: "100%", height, role: "img", "aria-label": `${title} over the last ${formatDuration(span)}` },
      [0, top / 2, top].map((v) => svg("g", {},
        svg("line", { x1: left, x2: width - right, y1: y(v), y2: y(v) }),
        svg("text", { x: left - 8, y: y(v) + 4, "text-anchor": "end" }, format(v)))),
      ["start", "middle", "end"].map((anchor, i) => {
        const time = end - span * (1 - i / 2);
        return svg("text", { x: x(time), y: height - 6, "text-anchor": anchor }, formatClock(time));
      }),
      lines.map(({ values }, i) => svg("g", { class: styles[i] },
        svg("path", { d: path(values) }),
        values[at] !== undefined && svg("circle", { cx: x(samples[at].time), cy: y(values[at]), r: 3 })))),
    html("ul", { class: "legend" }, lines.map(({ w, values }, i) =>
      html("li", { class: `key ${styles[i]}` }, w.name, " ", html("b", {}, values[at] === undefined ? "–" : format(values[at]))))));
}

/** @param {PointerEvent} event */
function pointAt(event) {
  const box = event.target instanceof Element ? event.target.closest(".plot")?.getBoundingClientRect() : undefined;
  pointerAt = box && event.type === "pointermove" ? (event.clientX - box.left - plotMargin.left) / (box.width - plotMargin.left - plotMargin.right) : null;
}

// Numbers, times and states, for people.

/** @param {number} n */
function formatBytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), units.length - 1);
  const scaled = n / 1024 ** power;
  return `${Number(scaled.toFixed(power > 0 && scaled < 100 ? 1 : 0))} ${units[power]}`;
}

/** @param {number} n */
const formatPercent = (n) => `${Number(n.toFixed(n < 100 ? 1 : 0))}%`;

/** @param {number} seconds */
function formatDuration(seconds) {
  if (seconds < 60) return `${Math.max(Math.floor(seconds), 0)}s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)}m`;
  return seconds < 2 * 86400 ? `${Math.floor(seconds / 3600)}h` : `${Math.floor(seconds / 86400)}d`;
}

const now = () => Date.now() / 1000;

/** @param {number} time in Unix seconds */
const formatAge = (time) => `${formatDuration(now() - time)} ago`;

/** @param {number} time in Unix seconds */
const formatClock = (time) => new Date(time * 1000).toTimeString().slice(0, 8);

/** @param {number} n @param {string} noun */
const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

/** @param {string} workload @param {number} replica */
const replicaName = (workload, replica) => (replica ? `${workload}-${replica}` : workload);

/** @param {string} word */
const spaced = (word) => word.replaceAll("_", " ");

/** The server's messages put commands in backquotes. @param {string} message */
const prose = (message) => message.split("`").map((part, i) => (i % 2 ? html("code", {}, part) : part));

const tones = Object.entries({
  good: ["running", "healthy", "succeeded", "stable", "completed", "ready"],
  busy: ["starting", "rolling", "in_progress"],
  warn: ["degraded", "restarting", "paused", "blocked", "partially_failed", "rolled_back"],
  bad: ["failed", "unhealthy"],
});

/** The class that colours a state. @param {string} state */
const toneOf = (state) => tones.find(([, states]) => states.includes(state))?.[0] ?? "idle";

/** @param {string} state @param {string} [style] */
const badge = (state, style = "") => html("span", { class: `state ${toneOf(state)} ${style}` }, spaced(state));

/** @type {Map<string, Map<string, string>>} */
const hues = new Map();

/** The class that gives a workload its colour, the same in every panel. @param {string} app @param {string} name */
function hueOf(app, name) {
  const given = hues.get(app) ?? new Map();
  hues.set(app, given);
  if (!given.has(name)) given.set(name, `hue${given.size % 8}`);
  return given.get(name);
}

// Polls the server, and renders the panels from what it said and what the reader has picked.

const pollSeconds = 2;

/** @type {Feed<App>} */
const appFeed = new Feed("apps", "apps:read");
/** @type {Feed<Workload>} */
const workloadFeed = new Feed("v1/status?all=true", "status:read");
/** @type {Feed<Pair>} */
const pairFeed = new Feed("v1/metrics?mode=pairs", "status:read");

/** A history is long, so it is fetched again only when its app's current release has changed. */
let releases = { app: "", version: "", feed: /** @type {Feed<Release>} */ (new Feed("", "")) };

/** When the server last answered, or 0. */
let heardAt = 0;

/** A token that may not list apps still learns their names from their workloads. */
const appNames = () => [...new Set([...appFeed.items.map((a) => a.app_name), ...workloadFeed.items.map((w) => w.app)])].sort();

/** @param {string} name */
const appNamed = (name) => appFeed.items.find((a) => a.app_name === name);

/** @param {string} app */
const workloadsOf = (app) => workloadFeed.items.filter((w) => w.app === app);

/** The app that is shown while the address names none. It stays, so that a new app does not take over the page. */
let firstApp = "";

/** @returns {Choice} */
function readChoice() {
  const fragment = new URLSearchParams(location.hash.slice(1));
  const [app, service, release, map] = ["app", "service", "release", "map"].map((key) => fragment.get(key) ?? "");
  const names = appNames();
  if (names.includes(app)) return { app, service, release, map };
  if (!names.includes(firstApp)) firstApp = names.find((name) => workloadsOf(name).length) ?? names[0] ?? "";
  return { app: firstApp, service: "", release: "", map };
}

/** @param {string} name */
function followReleases(name) {
  const current = appNamed(name)?.current_release;
  if (releases.app !== name) releases = { app: name, version: "", feed: new Feed(`apps/${encodeURIComponent(name)}/history`, "apps:read") };
  const mine = releases;
  const version = `${current?.id} ${current?.status}`;
  if (!current || version === mine.version) return;
  mine.version = version;
  const retry = () => (mine.version = "");
  mine.feed.refresh().then(() => {
    render();
    if (mine.feed.problem) retry();
  }, retry);
}

function renderPlots() {
  const { app, service } = readChoice();
  const workloads = workloadsOf(app).filter((w) => !service || w.name === service);
  renderPlot("cpu", workloads);
  renderPlot("memory", workloads);
}

function render() {
  if (!heardAt) return;
  const choice = readChoice();
  const app = appNamed(choice.app);
  const workloads = workloadsOf(choice.app);
  document.title = choice.app ? `${choice.app} · yoq` : "yoq";
  document.body.dataset.apps = choice.app ? "some" : "none";

  renderNavigation(appNames().map((name) => ({ name, state: appState(appNamed(name), workloadsOf(name)) })), choice);
  if (choice.app) renderSummary(app, workloads, choice);
  else renderWelcome(appFeed.problem || workloadFeed.problem);
  const current = app?.current_release;
  const picked = [current, ...releases.feed.items].find((r) => r?.id === choice.release);
  renderRollout(picked ?? (app?.enabled && current?.rollout_state !== "stable" ? current : undefined), !picked || picked === current, choice);
  renderServices(workloads, workloadFeed.problem, choice);
  renderPlots();
  renderMap(workloadFeed.items, pairFeed.problem, choice);
  renderReleases(releases.feed.items, appFeed.problem || releases.feed.problem, app, choice);
}

function update() {
  const choice = readChoice();
  followReleases(choice.app);
  followLogs(choice);
  render();
}

/** @param {boolean} away */
function renderPulse(away) {
  document.body.classList.toggle("away", away);
  show("pulse", html("span", { class: `state ${away ? "bad" : "good"}` }, away ? "Offline" : "Live"));
  show("outage", away && `yoq serve does not answer. ${heardAt ? `This is what it said at ${formatClock(heardAt)}. ` : ""}Trying again.`);
}

async function poll() {
  for (;;) {
    const away = await Promise.all([appFeed, workloadFeed, pairFeed].map((feed) => feed.refresh())).then(() => false, () => true);
    recordUsage(away || workloadFeed.problem ? [] : workloadFeed.items);
    if (!away) {
      heardAt = now();
      recordTraffic(pairFeed.items);
      update();
    }
    renderPulse(away);
    await sleep(document.hidden ? 5 * pollSeconds : pollSeconds);
  }
}

addEventListener("hashchange", () => {
  if (new URLSearchParams(location.hash.slice(1)).has("token")) location.reload(); // The form takes it from there.
  else update();
});
addEventListener("resize", render);
document.addEventListener("visibilitychange", update);
document.addEventListener("click", ({ target }) => {
  const panel = target instanceof Element && target.closest("[data-reveal]")?.getAttribute("data-reveal");
  if (panel) setTimeout(() => byId(panel).scrollIntoView({ block: "nearest" }), 50); // After the link has been followed.
});
for (const type of /** @type {const} */ (["pointermove", "pointerleave"])) {
  byId("plots").addEventListener(type, (event) => {
    pointAt(event);
    renderPlots();
  });
}
byId("sign-out").addEventListener("click", () => signOut(""));
byId("log-filter").addEventListener("input", () => logView.draw());
byId("log-lines").addEventListener("scroll", () => logView.scrolled());
byId("log-end").addEventListener("click", () => {
  byId("log-lines").scrollTop = byId("log-lines").scrollHeight;
  byId("log-lines").focus();
});
poll();

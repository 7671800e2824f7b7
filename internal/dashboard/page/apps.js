// The panels about apps, their workloads and their releases.

/** @param {Workload} w */
const stateOf = (w) => (w.status === "running" && w.health ? w.health : w.status);

/** @param {Workload} w */
const firing = (w) => w.alerts.filter((a) => a.state === "firing").map((a) => `Alert: ${a.metric} has reached ${a.threshold}`);

/** @param {Workload} w */
const ails = (w) => ["warn", "bad"].includes(toneOf(stateOf(w))) || firing(w).length > 0;

/** An app is only as well as its release and its services are. @param {App | undefined} app @param {Workload[]} workloads */
function appState(app, workloads) {
  if (app && !app.enabled) return "down";
  const state = app?.current_release.rollout_state ?? "running";
  return toneOf(state) === "good" && workloads.some((w) => w.kind === "service" && ails(w)) ? "degraded" : state;
}

/** @param {{name: string, state: string}[]} apps @param {Choice} choice */
function renderNavigation(apps, choice) {
  show("apps", apps.map(({ name, state }) =>
    html("a", { href: linkTo({ app: name }), title: spaced(state), "aria-current": name === choice.app && "page" },
      html("span", { class: `state ${toneOf(state)}`, role: "img", "aria-label": spaced(state) }), name)));
}

/** @param {App | undefined} app @param {Workload[]} workloads @param {Choice} choice */
function renderSummary(app, workloads, choice) {
  const services = workloads.filter((w) => w.kind === "service");
  /** @param {Workload[]} some @param {"running" | "desired" | "cpu_pct" | "memory_bytes"} key */
  const total = (some, key) => some.reduce((sum, w) => sum + w[key], 0);
  const facts = [
    ["Replicas", `${total(services, "running")} of ${total(services, "desired")}`],
    ["CPU", formatPercent(total(workloads, "cpu_pct"))],
    ["Memory", formatBytes(total(workloads, "memory_bytes"))],
    ...(app ? [["Released", formatAge(app.current_release.created_at)]] : []),
  ];
  show("summary", html("h1", {}, choice.app), badge(appState(app, workloads), "pill"),
    html("dl", {}, facts.map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value)))));
}

/** @param {string} problem */
function renderWelcome(problem) {
  show("summary", html("div", { class: "welcome" },
    html("h1", {}, problem ? "No app to show" : "No apps yet"),
    problem ? notice(problem) : notice("Run ", html("code", {}, "yoq up -d"), " beside a manifest.toml or a compose.yaml, and it appears here.")));
}

/** @param {Target} t */
const targetName = (t) => replicaName(t.workload_name, t.replica);

/** @param {Release} release */
function describeProgress(release) {
  const done = `${release.completed_targets} of ${count(release.rollout_targets.length, "target")} ready`;
  if (release.rollout_state === "blocked") return `${done}, ${release.rollout_control_state === "cancel_requested" ? "cancelled" : "waiting for you"}`;
  if (release.rollout_checkpoint?.phase === "delay") return `${done}, waiting between batches`;
  return release.rollout_checkpoint?.phase === "rollback" ? `${done}, rolling back` : done;
}

/** @param {Release | undefined} release @param {boolean} current @param {Choice} choice */
function renderRollout(release, current, choice) {
  byId("rollout").hidden = !release;
  if (!release) return;
  const targets = release.rollout_targets;
  const failures = targets.filter((t) => t.reason);
  const resumable = current && release.rollout_state === "blocked" && release.rollout_control_state !== "cancel_requested";
  show("rollout",
    heading("Rollout", html("span", {}, html("code", {}, release.id), ` · ${describeProgress(release)}`),
      choice.release && [badge(release.rollout_state, "pill"), html("a", { href: linkTo({ ...choice, release: "" }) }, "Close")]),
    html("ol", { class: "targets" }, targets.map((t) =>
      html("li", { class: toneOf(t.state), title: targetName(t) }, html("b", {}, targetName(t)), " ", html("span", {}, spaced(t.state))))),
    failures.map((t) => html("p", { class: "failure" },
      html("b", {}, `${targetName(t)}: ${spaced(t.reason ?? "")}`), " ", html("span", {}, prose(t.detail ?? "")), " ",
      html("a", { href: linkTo({ ...choice, service: t.workload_name }), "data-reveal": "logs" }, "Logs"))),
    !failures.length && release.message && html("p", { class: "failure" }, prose(release.message)),
    resumable && html("p", { class: "note advice" },
      html("code", {}, `yoq rollout resume --app ${choice.app}`), " goes on, and ", html("code", {}, `yoq rollback --app ${choice.app}`), " goes back."));
}

/** @param {Workload[]} workloads @param {string} problem @param {Choice} choice */
function renderServices(workloads, problem, choice) {
  const ailing = workloads.filter(ails).length;
  /** @param {Workload} w */
  const rank = (w) => (ails(w) ? 0 : w.kind === "service" ? 1 : 2); // In a long list, trouble must be in sight.
  const rows = workloads.toSorted((a, b) => rank(a) - rank(b)).map((w) => {
    const chosen = w.name === choice.service;
    /** @param {string} text */
    const whileUp = (text) => (w.running ? text : "–");
    return html("tr", { class: chosen && "chosen" },
      html("th", { scope: "row" },
        html("a", { class: `key ${hueOf(w.app, w.name)}`, href: linkTo({ ...choice, service: chosen ? "" : w.name }), "aria-current": chosen }, w.name),
        w.kind !== "service" && html("span", { class: "tag" }, w.kind),
        [w.cause, ...firing(w)].map((cause) => cause && html("div", { class: "cause" }, prose(cause)))),
      html("td", { title: w.next_run && `Next at ${formatClock(w.next_run)}` }, badge(stateOf(w))),
      html("td", { class: "number" }, w.kind === "service" ? `${w.running}/${w.desired}` : "–"),
      html("td", { class: "number" }, whileUp(formatPercent(w.cpu_pct))),
      html("td", { class: "number optional", title: w.memory_limit && `Limit: ${formatBytes(w.memory_limit)}` }, whileUp(formatBytes(w.memory_bytes))),
      html("td", { class: "number optional" }, w.restarts || "–"),
      html("td", { class: "number optional" }, whileUp(formatDuration(w.uptime_secs))));
  });
  show("services",
    heading("Services", ailing ? `${ailing} of ${workloads.length} in trouble` : rows.length > 1 && !choice.service && "Pick one to see it alone",
      choice.service && html("a", { href: linkTo({ ...choice, service: "" }) }, "Show all")),
    problem || !rows.length
      ? notice(problem || "Nothing of this app is running.")
      : table([["Name"], ["State"], ["Replicas", "number"], ["CPU", "number"], ["Memory", "number optional"], ["Restarts", "number optional"], ["Up", "number optional"]], rows));
}

/** @param {Release[]} releases @param {string} problem @param {App | undefined} app @param {Choice} choice */
function renderReleases(releases, problem, app, choice) {
  show("releases", heading("Releases", ""),
    problem ? notice(problem) : html("ol", { class: "scroll" }, releases.map((r) =>
      html("li", {}, html("a", { href: linkTo({ ...choice, release: r.id }), "aria-current": r.id === choice.release, "data-reveal": "rollout" },
        html("span", {}, html("code", {}, r.id), r.id === app?.current_release.id && html("span", { class: "tag" }, "current")),
        badge(r.status),
        html("span", { class: "note" }, r.source_release_id ? `${r.trigger} to ${r.source_release_id}` : `${r.trigger}, ${count(r.rollout_targets.length, "target")}`),
        html("span", { class: "note", title: new Date(r.created_at * 1000).toString() }, formatAge(r.created_at)))))));
}

// Who talks to whom, and what policy drops, from the dataplane's counters.

const drawnLinks = 24;
const listedLinks = 200;
const rateSeconds = 6;

/**
 * All that one party has sent another, on any port.
 * @typedef {object} Link
 * @property {string} from
 * @property {string} to
 * @property {number[]} ports
 * @property {number} connections
 * @property {number} bytes
 * @property {number} denied
 * @property {number} rate in bytes a second
 * @property {boolean} dropping is whether drops were counted in the last few seconds
 * @property {boolean} blocked is whether drops are the latest news of it
 */

/** @type {Link[]} */
let links = [];

/** The latest few readings, oldest first. @type {{time: number, links: Map<string, Link>}[]} */
const readings = [];

/** @param {Pair[]} pairs */
function recordTraffic(pairs) {
  /** @type {Map<string, Link>} */
  const latest = new Map();
  for (const { from, to, port, connections, bytes, denied } of pairs) {
    if (to === "host" && port === 53 && !denied) continue; // Everything asks yoq's resolver.
    const key = `${from} ${to}`;
    const link = latest.get(key) ?? { from, to, ports: [], connections: 0, bytes: 0, denied: 0, rate: 0, dropping: false, blocked: false };
    if (port) link.ports.push(port);
    link.connections += connections;
    link.bytes += bytes;
    link.denied += denied;
    latest.set(key, link);
  }
  while (readings.length > 1 && readings[1].time < now() - rateSeconds) readings.shift();
  const [base] = readings;
  for (const [key, link] of latest) {
    const before = base ? (base.links.get(key) ?? { bytes: 0, denied: 0 }) : link;
    link.rate = Math.max(link.bytes - before.bytes, 0) / (base ? now() - base.time : 1); // Counters start again with their service.
    link.dropping = link.denied > before.denied;
    link.blocked = link.dropping || (!link.rate && (readings.at(-1)?.links.get(key)?.blocked ?? link.denied > 0));
  }
  readings.push({ time: now(), links: latest });
  links = [...latest.values()];
}

/** A party's name in the counters is that of a service in DNS, or else a container's, an address or a word. @param {string} party */
const isService = (party) => party.endsWith(".yoq");

/** @param {Workload} w */
const partyOf = (w) => `${w.name}.${w.app}.yoq`.toLowerCase();

/** @param {Workload[]} workloads of all apps @param {string} problem @param {Choice} choice */
function renderMap(workloads, problem, choice) {
  const known = new Map(workloads.map((w) => [partyOf(w), w]));
  const wholeHost = choice.map === "host" || !choice.app;
  /** @param {string} party */
  const ours = (party) => party.endsWith(`.${choice.app}.yoq`.toLowerCase());
  /** @param {string} party */
  const chosen = (party) => ours(party) && known.get(party)?.name === choice.service;
  /** @param {string} party */
  const nameOf = (party) => (ours(party) ? party.slice(0, -`.${choice.app}.yoq`.length) : isService(party) ? party.slice(0, -".yoq".length) : party);
  /** @param {Link} l */
  const picked = (l) => chosen(l.from) || chosen(l.to);

  // By magnitude, so that links of a size do not keep changing places.
  const magnitude = (/** @type {Link} */ l) => Math.floor(Math.log10(l.bytes + 1));
  const listed = links
    .filter((l) => wholeHost || ours(l.from) || ours(l.to))
    .sort((a, b) => Number(picked(b)) - Number(picked(a)) || Number(b.blocked) - Number(a.blocked) || Math.sign(b.rate) - Math.sign(a.rate) || magnitude(b) - magnitude(a));
  const between = listed.filter((l) => l.from !== l.to);
  const drawn = between.slice(0, drawnLinks).sort((a, b) => Number(a.blocked) - Number(b.blocked) || `${a.from} ${a.to}`.localeCompare(`${b.from} ${b.to}`));
  const blocked = listed.filter((l) => l.blocked).length;

  /** @type {Painter} */
  const painter = {
    nameOf,
    faded: (l) => !!choice.service && !picked(l),
    node(party, shapes) {
      const w = known.get(party);
      const title = svg("title", {}, w ? `${w.name} of ${w.app}: ${stateOf(w)}` : party);
      if (!w) return svg("g", { class: "node foreign" }, title, shapes);
      const href = linkTo({ ...(ours(party) ? choice : { map: choice.map }), app: w.app, service: chosen(party) ? "" : w.name });
      return svg("a", { class: `node ${toneOf(stateOf(w))}`, href, "aria-current": chosen(party) }, title, shapes);
    },
  };
  const note = [count(listed.length, "link"), blocked && `${blocked} denied by policy`, between.length > drawn.length && `the first ${drawn.length} are drawn`];
  show("map",
    heading("Traffic", listed.length > 0 && note.filter(Boolean).join(" · "),
      choice.app && html("span", { class: "switch" },
        html("a", { href: linkTo({ ...choice, map: "" }), "aria-current": !wholeHost }, "This app"),
        html("a", { href: linkTo({ ...choice, map: "host" }), "aria-current": wholeHost }, "Whole host"))),
    problem || !drawn.length ? notice(problem || "No traffic between services has been counted yet.") : drawMap(drawn, painter, byId("map").clientWidth - 32),
    listed.length > 0 && html("details", {},
      html("summary", {}, listed.length > listedLinks ? `The first ${listedLinks} as a table` : "As a table"),
      table([["From"], ["To"], ["Ports"], ["Connections", "number"], ["Now", "number"], ["In all", "number"], ["Dropped", "number"]],
        listed.slice(0, listedLinks).map((l) => html("tr", {},
          [nameOf(l.from), nameOf(l.to), describePorts(l.ports, 4)].map((text) => html("td", {}, text)),
          [l.connections.toLocaleString("en"), `${formatBytes(l.rate)}/s`, formatBytes(l.bytes)].map((text) => html("td", { class: "number" }, text)),
          html("td", { class: l.denied ? "number denied" : "number" }, l.denied || "–"))))));
}

/** @param {number[]} ports @param {number} most */
function describePorts(ports, most) {
  return ports.length > most ? count(ports.length, "port") : ports.map((port) => `:${port}`).join(" ");
}

/**
 * @typedef {object} Painter
 * @property {(party: string) => string} nameOf
 * @property {(link: Link) => boolean} faded
 * @property {(party: string, shapes: Element[]) => Element} node
 */

/** @param {Link[]} drawn @param {Painter} painter @param {number} room is the width to fill */
function drawMap(drawn, painter, room) {
  const longest = Math.max(...drawn.flatMap((l) => [painter.nameOf(l.from).length, painter.nameOf(l.to).length]));
  const letters = Math.min(Math.max(longest, 6), 20);
  const box = { width: 40 + 7.5 * letters, height: 34 };

  // In a crowd, only the links with news are labelled.
  const crowded = drawn.length > 10;
  const labels = drawn.map((link) => {
    const news = link.blocked ? `${link.denied.toLocaleString("en")} dropped` : link.rate ? `${formatBytes(link.rate)}/s` : "";
    return crowded && !news ? "" : [describePorts(link.ports, 1), news || "idle"].filter(Boolean).join(" · ");
  });

  // Left to right; but downwards if that has to scroll and this has less to.
  const sideways = layOut(drawn, box.height + (crowded ? 8 : 20), (i) => (!labels[i] ? 10 : crowded ? 26 : 40));
  const downwards = layOut(drawn, box.width + 12, (i) => (labels[i] ? 140 : 10));
  const gaps = (sideways.depth - 1) / 2;
  const least = gaps * (box.width + 170) + box.width;
  const down = least > room && downwards.breadth < least;
  const { nodes, routes, breadth } = down ? downwards : sideways;
  const thickness = down ? box.height : box.width;
  const step = (down ? box.height + 64 : Math.min(Math.max(room - 8, least) - box.width, gaps * (box.width + (crowded ? 480 : 260))) / gaps) / 2;
  const length = 2 * gaps * step + thickness + 8;
  /** @param {Slot} slot */
  const alongOf = (slot) => 4 + thickness / 2 + slot.layer * step;
  /** @param {number} along @param {number} across */
  const point = (along, across) => (down ? [across, along] : [along, across]).map(Math.round).join(" ");

  // Edges meet a side of a node in the order that they leave it in, so that their heads stay apart.
  /** @param {Slot} node @param {Slot} towards */
  const socket = (node, towards) => {
    const side = node.neighbours.filter((n) => n.layer === towards.layer).sort((a, b) => a.offset - b.offset);
    const pitch = Math.min(down ? 22 : 11, ((down ? box.width : box.height) - 10) / side.length);
    return node.offset + (side.indexOf(towards) - (side.length - 1) / 2) * pitch;
  };

  const edges = drawn.map((link, i) => {
    const route = routes[i];
    const [from, to] = [route[0], route[route.length - 1]];
    const way = Math.sign(to.layer - from.layer);
    const tip = [alongOf(to) - way * (thickness / 2 + 2), socket(to, route[route.length - 2])];
    const stops = [
      [alongOf(from) + (way * thickness) / 2, socket(from, route[1])],
      ...route.slice(1, -1).flatMap((slot) => (slot.layer % 2 ? [0] : [-way, way]).map((end) => [alongOf(slot) + (end * thickness) / 2, slot.offset])),
      [tip[0] - way * 7, tip[1]],
    ];
    const curve = stops.map(([along, across], n) => {
      if (n === 0) return `M${point(along, across)}`;
      const halfway = (stops[n - 1][0] + along) / 2;
      return `C${point(halfway, stops[n - 1][1])} ${point(halfway, across)} ${point(along, across)}`;
    });
    const label = labels[i];
    const labelled = route[1 + 2 * Math.floor((route.length - 2) / 4)];
    const style = [link.blocked ? "blocked" : "open", (link.rate || link.dropping) && "active", painter.faded(link) && "faded"].filter(Boolean).join(" ");
    return {
      line: svg("g", { class: `edge ${style}` },
        svg("path", { d: curve.join(""), "stroke-width": link.blocked ? 1.5 : Math.min(1.25 + Math.log10(link.rate + 1) / 4, 3.5).toFixed(1) }),
        svg("path", { class: "head", d: `M${point(tip[0], tip[1])}L${point(tip[0] - way * 8, tip[1] - 4)} ${point(tip[0] - way * 8, tip[1] + 4)}z` })),
      label: label && svg("g", { class: `label ${style}`, transform: `translate(${point(alongOf(labelled), labelled.offset)})` },
        svg("title", {}, `${painter.nameOf(link.from)} → ${painter.nameOf(link.to)}: ${count(link.connections, "connection")}, ${formatBytes(link.bytes)}, ${link.denied} dropped`),
        svg("rect", { x: -3.1 * label.length - 7, y: -10, width: 6.2 * label.length + 14, height: 20, rx: 10 }),
        svg("text", { y: 3.5 }, label)),
    };
  });

  const boxes = [...nodes].map(([party, slot]) => {
    const name = painter.nameOf(party);
    return svg("g", { transform: `translate(${point(alongOf(slot), slot.offset)})` }, painter.node(party, [
      svg("rect", { x: -box.width / 2, y: -box.height / 2, ...box, rx: 8 }),
      svg("circle", { cx: 15 - box.width / 2, r: 4 }),
      svg("text", { x: 27 - box.width / 2, y: 4 }, name.length > letters ? `${name.slice(0, letters - 9)}…${name.slice(-8)}` : name),
    ]));
  });
  const [width, height] = (down ? [breadth, length] : [length, breadth]).map(Math.ceil);
  const scale = Math.min(Math.max(room / width, 0.75), 1); // Any smaller, and it is better scrolled.
  return html("div", { class: "scroll canvas" },
    svg("svg", { width: Math.floor(width * scale), viewBox: `0 0 ${width} ${height}`, role: "group", "aria-label": "A map of the links in the table below" },
      svg("g", {}, edges.map((e) => e.line)), svg("g", {}, edges.map((e) => e.label)), svg("g", {}, boxes)));
}

// Lays a directed graph out in layers, so that most edges point one way and none runs through a node.

/** @typedef {{layer: number, offset: number, size: number, neighbours: Slot[]}} Slot */
/** @typedef {{from: string, to: string}} Arc */

/**
 * Numbers each node by the longest path to it. An edge that would close a cycle is passed over.
 * @param {Arc[]} edges
 */
function assignLayers(edges) {
  /** @type {Map<string, number>} */
  const layers = new Map();
  /** @type {Map<string, string[]>} */
  const next = new Map();
  /** @type {(from: string, to: string, seen: Set<string>) => boolean} */
  const reaches = (from, to, seen) => from === to || (!seen.has(from) && !!seen.add(from) && (next.get(from) ?? []).some((n) => reaches(n, to, seen)));
  /** @param {string} node @param {number} layer */
  const push = (node, layer) => {
    if ((layers.get(node) ?? -1) >= layer) return;
    layers.set(node, layer);
    for (const n of next.get(node) ?? []) push(n, layer + 1);
  };
  for (const { from, to } of edges) {
    if (reaches(to, from, new Set())) continue;
    next.set(from, [...(next.get(from) ?? []), to]);
    push(from, 0);
    push(to, (layers.get(from) ?? 0) + 1);
  }
  // A node that only calls goes next to what it calls, which keeps its edges short.
  for (const [node, targets] of next) {
    if (layers.get(node) === 0) layers.set(node, Math.min(...targets.map((n) => layers.get(n) ?? 1)) - 1);
  }
  return layers;
}

/**
 * Nodes take the even layers. An edge gets a slot in each layer that it crosses,
 * so at least one, where its label has room. Offsets run across the layers, from 0.
 * @param {Arc[]} edges between different nodes; the earlier ones are likelier to point forward
 * @param {number} nodeSize
 * @param {(index: number) => number} edgeSize
 */
function layOut(edges, nodeSize, edgeSize) {
  /** @type {Slot[][]} */
  const layers = [];
  /** @param {number} layer @param {number} size */
  const addSlot = (layer, size) => {
    /** @type {Slot} */
    const slot = { layer, size, offset: 0, neighbours: [] };
    (layers[layer] ??= []).push(slot);
    return slot;
  };
  const nodes = new Map([...assignLayers(edges)].map(([name, layer]) => [name, addSlot(2 * layer, nodeSize)]));
  const routes = edges.map((edge, index) => {
    const [from, to] = /** @type {Slot[]} */ ([nodes.get(edge.from), nodes.get(edge.to)]);
    const step = Math.sign(to.layer - from.layer);
    const route = [from];
    for (let layer = from.layer + step; layer !== to.layer; layer += step) route.push(addSlot(layer, edgeSize(index)));
    route.push(to);
    for (let i = 1; i < route.length; i++) {
      route[i].neighbours.push(route[i - 1]);
      route[i - 1].neighbours.push(route[i]);
    }
    return route;
  });

  // Sweeps by one side's neighbours undo crossings, and those by both straighten.
  for (const side of [-1, 1, -1, 1, -1, 0, 0, 0]) {
    for (const layer of side > 0 ? layers.toReversed() : layers) settle(layer ?? [], side);
  }
  const slots = layers.flat();
  const least = Math.min(...slots.map((s) => s.offset - s.size / 2));
  for (const slot of slots) slot.offset -= least;
  return { nodes, routes, depth: layers.length, breadth: Math.max(0, ...slots.map((s) => s.offset + s.size / 2)) };
}

/**
 * Moves a layer's slots as near to their neighbours as they can get without overlapping.
 * @param {Slot[]} layer
 * @param {number} side -1 for the layer before, 1 for the one after, 0 for both
 */
function settle(layer, side) {
  for (const slot of layer) {
    const near = slot.neighbours.filter((n) => side === 0 || n.layer === slot.layer + side);
    if (near.length) slot.offset = near.reduce((sum, n) => sum + n.offset, 0) / near.length;
  }
  layer.sort((a, b) => a.offset - b.offset);

  // Slots that overlap join into a run, which starts where its members want it to on average.
  /** @type {{start: number, size: number, slots: Slot[]}[]} */
  const runs = [];
  for (const slot of layer) {
    let run = { start: slot.offset - slot.size / 2, size: slot.size, slots: [slot] };
    for (let last; (last = runs.at(-1)) && last.start + last.size > run.start; runs.pop()) {
      const slots = [...last.slots, ...run.slots];
      run = { start: (last.start * last.slots.length + (run.start - last.size) * run.slots.length) / slots.length, size: last.size + run.size, slots };
    }
    runs.push(run);
  }
  for (let { start, slots } of runs) {
    for (const slot of slots) {
      slot.offset = start + slot.size / 2;
      start += slot.size;
    }
  }
}

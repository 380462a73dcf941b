// Polls the proxy and fills in the page. Whatever comes from the proxy is set as text, never as HTML:
// anyone who can read through Redis can choose a key's name.

import { byId, element, fill, get } from "./dom.js";
import { bytes, count, duration, milliseconds, percent } from "./format.js";
import { pollKeys } from "./keys.js";
import { plotSizes, plotTime, roundUp } from "./plot.js";
import { healthy, helping } from "./verdict.js";

const pollMilliseconds = 1000;
const plotSeconds = [60, 180, 360, 900]; // the shortest of these that holds the history
const verdictSeconds = 10;
const longestGapSeconds = 3;

// Both oldest first. The proxy's own history fills them at the start, and after any gap.
let points = [];
let recent = [];

function showVerdict(id, [tone, answer, reason]) {
  byId(id).className = `verdict ${tone}`;
  byId(id).querySelector("strong").textContent = answer;
  byId(id).querySelector("p").textContent = reason;
}

// series returns a value for each step of so many points, which it makes from the rise of some counters.
function series(now, step, value) {
  const all = [];
  for (let i = points.length - 1; i > 0; i -= step) {
    const rise = (field) => points[i][field] - points[Math.max(0, i - step)][field];
    all.push({ age: now.uptimeSeconds - points[i].uptimeSeconds, value: value(rise, points[i]) });
  }
  return all.reverse();
}

function showPlots(now) {
  const seconds = plotSeconds.find((length) => length >= now.uptimeSeconds - points[0].uptimeSeconds) ?? plotSeconds.at(-1);
  const time = { seconds, outages: series(now, 1, (_, point) => point.nodesDown || NaN) };
  const step = Math.ceil(seconds / 300);
  const quotient = (field, by, scale = 1) => series(now, step, (rise) => (scale * rise(field)) / rise(by));
  const rate = (field) => quotient(field, "uptimeSeconds");
  const share = (field) => series(now, step, (rise) => rise(field) / (rise("hits") + rise("misses")));
  const top = (lines) => roundUp(Math.max(0, ...Object.values(lines).flat().map((point) => point.value).filter(Number.isFinite)));
  const show = (id, line, format) => {
    byId(id).textContent = Number.isFinite(line.at(-1)?.value) ? format(line.at(-1).value) : "–";
  };

  const commands = { here: rate("hits"), forwarded: rate("forwarded") };
  plotTime(byId("plot-commands"), time, commands, top(commands), count);
  show("rate-here", commands.here, count);
  show("rate-forwarded", commands.forwarded, count);

  const shadow = share("shadowHits").map(({ age, value }) => ({ age, value: value || NaN }));
  const ratios = { ratio: share("hits"), shadow };
  plotTime(byId("plot-ratio"), time, ratios, 1, percent);
  show("ratio", ratios.ratio, percent);
  show("shadow-ratio", shadow, percent);
  byId("shadow-legend").hidden = now.shadowHits === points[0].shadowHits;

  const microseconds = (value) => milliseconds(value / 1e6);
  const waits = { trip: quotient("roundTripSeconds", "roundTrips", 1e6), delay: quotient("invalidationDelaySeconds", "invalidationDelays", 1e6) };
  plotTime(byId("plot-waits"), time, waits, top(waits), (value) => `${count(value / 1000, 2)} ms`);
  show("trip", waits.trip, microseconds);
  show("delay", waits.delay, microseconds);

  const checks = { verified: rate("verified"), mismatches: rate("verifyMismatches") };
  plotTime(byId("plot-verified"), time, checks, top(checks), count);
  byId("verified").textContent = count(now.verified);
  byId("mismatches").textContent = count(now.verifyMismatches);

  plotSizes(byId("plot-sizes"), now.sizeCurve, now.maxEntries);
}

function showCapacity(now) {
  for (const [id, used, limit, format] of [
    ["memory", now.bytes, now.maxBytes, bytes],
    ["keys", now.entries, now.maxEntries, count],
    ["clients", now.clients, now.maxClients, count],
  ]) {
    fill(byId(id).querySelector("i"), used / limit);
    byId(id).querySelector("b").textContent = `${format(used)} of ${format(limit)}`;
  }
  const removals = Object.entries(now.removals).filter(([, keys]) => keys > 0);
  byId("removals").textContent = removals.length === 0
    ? "No key has left the cache yet."
    : `Keys removed: ${removals.map(([cause, keys]) => `${cause} ${count(keys)}`).join(" · ")}`;
}

function showCosts(now) {
  const sum = (field) => now.nodes.reduce((total, node) => total + node[field], 0);
  // Each node has a budget of its own, so the fullest is the one to show.
  const share = (node) => (node.trackingBudget > 0 ? node.trackingBytes / node.trackingBudget : 0);
  const fullest = now.nodes.filter((node) => node.trackingBudget > 0).sort((a, b) => share(b) - share(a))[0];
  fill(byId("tracking").querySelector("i"), fullest ? share(fullest) : 0);
  byId("tracking").querySelector("b").textContent =
    fullest ? `${bytes(fullest.trackingBytes)} of ${bytes(fullest.trackingBudget)}` : "off";
  const prefixes = sum("prefixes") > 0 ? ` Prefixes broadcast: ${count(sum("prefixes"))}.` : "";
  byId("charged").textContent = `Spared ${count(now.hits)} reads, charged ${count(sum("extraCommands"))} extra commands.${prefixes}`;
  const causes = Object.entries(now.uncached).filter(([, keys]) => keys > 0);
  byId("uncached").textContent = causes.length === 0
    ? "No miss has been left uncached."
    : `Not cached: ${causes.map(([cause, keys]) => `${cause.replace("_", " ")} ${count(keys)}`).join(" · ")}`;
}

const state = (text, tone) => element("td", "", element("span", `state ${tone}`, text));

function showReplicas({ replicas = [] }) {
  byId("replica-section").hidden = replicas.length === 0;
  byId("replicas").replaceChildren(...replicas.map((replica) => element("tr", "",
    element("td", "", element("code", "", replica.addr)),
    element("td", "", element("code", "", replica.primary || "–")),
    replica.leftOut ? state(`left out: ${replica.leftOut}`, "warn") : state("serving", "good"),
    element("td", "number", milliseconds(replica.lagSeconds)),
    element("td", "number", count(replica.reads)),
    element("td", "number", percent(replica.share)))));
}

function showNodes(now, before) {
  byId("nodes").replaceChildren(...now.nodes.map((node) => {
    const earlier = before.nodes.find((other) => other.addr === node.addr) ?? node;
    const mean = (seconds, times) =>
      (node[times] > earlier[times] ? milliseconds((node[seconds] - earlier[seconds]) / (node[times] - earlier[times])) : "–");
    return element("tr", "",
      element("td", "", element("code", "", node.addr)),
      node.up ? state("up", "good") : state("down", "bad"),
      state(node.tracking, { on: "good", refused: "warn", lost: "bad" }[node.tracking] ?? ""),
      element("td", "number", mean("roundTripSeconds", "roundTrips")),
      element("td", "number", mean("invalidationDelaySeconds", "invalidationDelays")),
      element("td", "number", count(node.lanes + node.dedicated)),
      element("td", "number", count(node.errors)));
  }));
}

async function load(path) {
  const response = await get(path);
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

// advance returns the present status, and brings the history up to it.
async function advance() {
  const now = await load("status");
  const age = (point) => now.uptimeSeconds - point.uptimeSeconds;
  // A point from the future is that of a process before a restart. A browser seldom polls for a hidden tab.
  const gap = points.length > 0 ? age(points.at(-1)) : Infinity;
  if (gap < 0 || gap > longestGapSeconds) ({ points, recent } = await load("status/history"));
  // A step of a few milliseconds would make a wild rate.
  const within = (seconds) => (point) => age(point) > 0.5 && age(point) <= seconds;
  points = [...points.filter(within(plotSeconds.at(-1))), now];
  recent = [...recent.filter(within(verdictSeconds)), now];
  return now;
}

async function pollStatus() {
  let now;
  try {
    now = await advance();
  } catch {
    document.body.className = "offline";
    showVerdict("helping", ["", "Unknown", ""]);
    showVerdict("healthy", ["bad", "No: nearcache does not answer", "The figures below are old. This page keeps trying."]);
    points = []; // it may come back as a new process, with new counters
    return;
  }
  const before = recent[0];
  document.body.className = "";
  byId("about").textContent =
    [now.version, `topology ${now.topology}`, `caching ${now.caching}`, `consistency ${now.consistency}`, `up ${duration(now.uptimeSeconds)}`].join(" · ");
  showVerdict("helping", helping(now, before));
  showVerdict("healthy", healthy(now, before, points[0]));
  showPlots(now);
  showCapacity(now);
  showCosts(now);
  showNodes(now, before);
  showReplicas(now);
}

async function repeat(poll) {
  try {
    await poll();
  } finally {
    setTimeout(repeat, pollMilliseconds, poll);
  }
}

repeat(pollStatus);
repeat(pollKeys);

// The two answers at the top of the page. Each compares the present status with one of a few seconds ago,
// and returns [tone, answer, reason].

import { count, percent } from "./format.js";

export function helping(now, before) {
  if (now.maxEntries === 0) return ["warn", "No: the cache is off", "With --size 0, every command goes to Redis."];
  if (now.caching === "off") return ["warn", "No: caching is off", "Every command goes to Redis until you set --caching on."];
  if (now.nodes.length > 0 && now.nodes.every((node) => node.tracking === "refused")) {
    return ["warn", "No: nothing is cached", "Redis refuses tracking. Allow it, or use --consistency ttl."];
  }
  // In its first second, a proxy has only its start to compare with.
  if (now === before) before = { hits: 0, shadowHits: 0, misses: 0, forwarded: 0, removals: { size: 0, memory: 0 }, uncached: {} };

  const hits = now.hits - before.hits;
  const misses = now.misses - before.misses;
  const commands = hits + now.forwarded - before.forwarded;
  const sinceStart = `${count(now.hits)} reads answered here since the start.`;
  if (hits + misses === 0) return ["", "No cacheable reads just now", sinceStart];

  const shadowHits = now.shadowHits - before.shadowHits;
  if (now.caching === "shadow") {
    return ["", `In shadow: it would answer ${percent((hits + shadowHits) / commands)}`, "Redis answers every read until you set --caching on."];
  }
  const share = hits / commands;
  const answered = `${percent(share)} answered here`;
  if (share >= 0.5) return ["good", `Yes: ${answered}`, `Those commands never reach Redis. ${count(now.hits)} hits since the start.`];

  // A full cache is no fault by itself. It is one when the misses push other keys out.
  const evictions = (status) => status.removals.size + status.removals.memory;
  const tooSmall = evictions(now) - evictions(before) >= misses / 2;
  const mostly = (cause) => now.uncached[cause] - (before.uncached[cause] ?? 0) >= misses / 2;
  let reason = "Most reads miss: their keys are new, changed or expired, and the report below says which.";
  if (hits > misses) reason = "Most reads hit, but much of the traffic is writes and other commands that need Redis.";
  else if (mostly("budget")) reason = "Most reads miss, and Redis may track no more keys. Raise --tracking-budget.";
  else if (mostly("unprofitable")) reason = "Most reads are of keys that are not read again soon enough to be worth caching.";
  else if (tooSmall) reason = "Most reads miss, and the cache is too small. Raise --size or --max-memory.";
  return share >= 0.1 ? ["good", `Partly: ${answered}`, reason] : ["warn", `Hardly: ${answered}`, reason];
}

// first is the oldest point of the plots.
export function healthy(now, before, first = before) {
  const where = (test) => now.nodes.filter(test).map((node) => node.addr).join(", ");
  const errors = (status) => status.nodes.reduce((sum, node) => sum + node.errors, 0);

  if (now.draining) return ["warn", "Shutting down", "nearcache is finishing the commands that it has received."];
  if (now.nodes.length === 0) return ["bad", "No: Redis is not found", "No node is known yet. The log has the cause."];
  const down = where((node) => !node.up);
  if (!now.nodes.some((node) => node.up)) return ["bad", "No: Redis is down", `No answer from ${down}.`];
  if (down) return ["bad", "Partly: a node is down", `No answer from ${down}. Keys on the other nodes are served.`];

  const problems = [];
  const wrong = now.verifyMismatches - first.verifyMismatches;
  if (wrong > 0) problems.push(`${count(wrong)} of the verified hits differed from Redis. The log names the keys.`);
  const lost = where((node) => node.tracking === "lost");
  if (lost) problems.push(`The invalidation link to ${lost} is lost, so its reads go to Redis.`);
  const refused = where((node) => node.tracking === "refused");
  if (refused) problems.push(`Tracking is refused by ${refused}, so its reads go to Redis.`);
  if (now.rejectedClients > before.rejectedClients) problems.push("Clients are being turned away: raise --max-clients.");
  else if (now.clients >= 0.9 * now.maxClients) problems.push("Clients are close to --max-clients.");
  if (now.droppedClients > before.droppedClients) problems.push("A client was dropped for not reading its replies.");
  if (errors(now) > errors(before)) problems.push("A connection to Redis failed in the last few seconds.");
  if (problems.length > 0) return ["warn", "Needs a look", problems.join(" ")];

  const nodes = now.nodes.length === 1 ? "Redis answers" : `All ${now.nodes.length} nodes answer`;
  if (now.nodes.every((node) => node.tracking === "on")) return ["good", "Yes", `${nodes}, and changed keys are reported to the cache.`];
  return ["good", "Yes", now.consistency === "ttl" ? `${nodes}. Writes made elsewhere are seen at expiry.` : `${nodes}.`];
}

// The parts of the page that show key names, and so may need a login: the report and the hot keys.

import { byId, element, fill, get } from "./dom.js";
import { bytes, count, percent } from "./format.js";

let authorization = ""; // kept nowhere but here

function showHotKeys(keys) {
  byId("hot-keys").replaceChildren(...keys.map(({ key, reads }) => {
    const name = element("code", "", key);
    name.title = key;
    const bar = element("div", "bar", fill(element("i", ""), reads / keys[0].reads));
    return element("li", "", name, bar, element("b", "", count(reads)));
  }));
}

// A line must not break at a flag's hyphens.
const withWholeFlags = (text) => text.split(/(--[a-z-]+)/).map((part, i) => (i % 2 ? element("span", "flag", part) : part));

function reportPart(title, rows) {
  const line = (tag, name, numbers, ...why) =>
    element("tr", "", element(tag, "", name), ...numbers.map((text) => element(tag, "number", text)), element(tag, "why", ...why));
  return rows.length === 0 ? [] : [
    line("th", title, ["Reads", "Hits", "Writes", "Bytes"], "Why they miss"),
    ...rows.map((row) => line("td",
      element("code", "", row.command?.toUpperCase() ?? row.pattern ?? ""),
      [count(row.reads), row.reads > 0 ? percent(row.hits / row.reads) : "–", count(row.writes), bytes(row.bytes)],
      element("b", "", row.reason.replace("_", " ")),
      // A command's advice is that of its patterns, unless the command itself is the cause.
      element("span", "note", ...(row.advice.includes("PATTERN") && row.command ? [] : withWholeFlags(row.advice))))),
  ];
}

function showReport(rows) {
  // Someone may be copying a setting out of it.
  if (byId("report").contains(getSelection().anchorNode) && !getSelection().isCollapsed && rows.length > 0) return;
  byId("report").replaceChildren(
    ...reportPart("Keys", rows.filter((row) => !row.command)),
    ...reportPart("Command", rows.filter((row) => row.command)));
}

function show(keys, rows, note) {
  showHotKeys(keys);
  showReport(rows);
  byId("hot-note").textContent = note;
  byId("report-note").textContent = note;
}

export async function pollKeys() {
  // A refused login is not tried again, or it would fill Redis's ACL log.
  if (!byId("login").hidden) return;
  // With "omit", a 401 comes to us in place of opening the browser's own dialog.
  const options = { credentials: "omit", headers: authorization ? { Authorization: authorization } : {} };
  try {
    const bodies = [];
    for (const path of ["status/hotkeys", "status/report"]) {
      const response = await get(path, options);
      const body = await response.json();
      if (response.status === 401 || response.status === 403) {
        byId("login").hidden = false;
        return show([], [], `${authorization ? "Redis refused that. " : ""}Key names are shown to Redis users who may run SCAN.`);
      }
      if (!response.ok) return show([], [], body.details ?? "Not available while Redis fails.");
      bodies.push(body);
    }
    show(...bodies, bodies.flat().length === 0 ? "No commands have been sampled lately." : "");
  } catch {
    show([], [], "Not available.");
  }
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  const utf8 = new TextEncoder().encode(`${byId("user").value}:${byId("password").value}`);
  authorization = `Basic ${btoa(String.fromCharCode(...utf8))}`;
  byId("password").value = "";
  byId("login").hidden = true;
  show([], [], "Logging in…");
});

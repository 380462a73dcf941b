// Draws into SVG elements.

import { count, duration, percent } from "./format.js";

const margin = { left: 56, right: 4, top: 8, bottom: 22 };

function add(svg, tag, attributes, text = "") {
  const node = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  svg.append(node);
}

// roundUp returns a top for the axis whose quarters are round numbers.
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 4)));
  return [1, 2, 3, 4, 6, 8, 10].map((step) => step * power).find((top) => top >= Math.max(value, 4));
}

// runs splits points where there is no value, so that a gap is drawn as a gap.
function runs(points) {
  const all = [[]];
  for (const point of points) {
    if (Number.isFinite(point.value)) all.at(-1).push(point);
    else all.push([]);
  }
  return all.filter((run) => run.length > 0);
}

// frame empties svg and draws an axis from 0 to top. It returns the scales; x takes a share of the width.
function frame(svg, top, label) {
  const { width, height } = svg.getBoundingClientRect();
  const x = (share) => margin.left + share * (width - margin.left - margin.right);
  const y = (value) => height - margin.bottom - (value / top) * (height - margin.top - margin.bottom);
  svg.replaceChildren();
  for (let quarter = 0; quarter <= 4; quarter++) {
    const value = (top * quarter) / 4;
    add(svg, "line", { x1: x(0), x2: x(1), y1: y(value), y2: y(value) });
    add(svg, "text", { x: margin.left - 8, y: y(value) + 4, "text-anchor": "end" }, label(value));
  }
  return { x, y, bottom: height - 4 };
}

function area(svg, name, points, floor) {
  const line = points.map((point) => point.join()).join(" ");
  add(svg, "polygon", { class: name, points: `${points[0][0]},${floor} ${line} ${points.at(-1)[0]},${floor}` });
  add(svg, "polyline", { class: name, points: `${points[0].join()} ${line}` }); // the repeat makes one point a dot
}

// plotTime draws series, which maps a CSS class to points of {age, value}, over the last seconds.
// The outages are such points too, with a value while a node was down.
export function plotTime(svg, { seconds, outages }, series, top, label) {
  const { x, y, bottom } = frame(svg, top, label);
  const at = (age) => x(Math.max(0, 1 - age / seconds));
  for (const [third, anchor] of [[3, "start"], [2, "middle"], [1, "middle"], [0, "end"]]) {
    const age = (seconds * third) / 3;
    add(svg, "text", { x: at(age), y: bottom, "text-anchor": anchor }, age ? `${duration(age)} ago` : "now");
  }
  runs(outages).forEach((run, i) => {
    const from = at(run[0].age + 1), to = at(run.at(-1).age);
    add(svg, "rect", { class: "outage", x: from, width: Math.max(2, to - from), y: y(top), height: y(0) - y(top) });
    const [edge, anchor] = from > x(0.5) ? [from - 4, "end"] : [to + 4, "start"];
    if (i === 0) add(svg, "text", { class: "outage", x: anchor === "start" ? Math.min(edge, x(0.85)) : edge, y: y(top) + 12, "text-anchor": anchor }, "node down");
  });
  for (const [name, points] of Object.entries(series)) {
    for (const run of runs(points)) area(svg, name, run.map((point) => [at(point.age), y(point.value)]), y(0));
  }
}

// plotSizes draws the size curve, whose sizes double, and marks the present one.
export function plotSizes(svg, curve, present) {
  const { x, y, bottom } = frame(svg, 1, percent);
  const points = curve.map(({ hitRatio }, i) => [x((i + 0.5) / curve.length), y(hitRatio)]);
  if (points.length > 0) area(svg, "sizes ratio", points, y(0));
  curve.forEach(({ size, hitRatio }, i) => {
    const [cx, cy] = points[i], mark = size === present ? "now" : "";
    const text = (kind, height, words) => add(svg, "text", { class: `${kind} ${mark}`, x: cx, y: height, "text-anchor": "middle" }, words);
    add(svg, "circle", { class: `ratio ${mark}`, cx, cy, r: 4 });
    text("value", hitRatio > 0.85 ? cy + 18 : cy - 10, `${Math.round(100 * hitRatio)}%`);
    text("", bottom, mark ? `${count(size)} (now)` : count(size));
  });
}

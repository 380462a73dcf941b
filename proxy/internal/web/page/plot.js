// Draws time series into an SVG element.

export const plotSeconds = 60;

const margin = { left: 42, right: 4, top: 8, bottom: 22 };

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

// plot draws series, which maps a CSS class to points of {age, value}, on an axis from 0 to top.
export function plot(svg, series, top, label) {
  const { width, height } = svg.getBoundingClientRect();
  const x = (age) => width - margin.right - (age / plotSeconds) * (width - margin.left - margin.right);
  const y = (value) => height - margin.bottom - (value / top) * (height - margin.top - margin.bottom);

  svg.replaceChildren();
  for (let quarter = 0; quarter <= 4; quarter++) {
    const value = (top * quarter) / 4;
    add(svg, "line", { x1: x(plotSeconds), x2: x(0), y1: y(value), y2: y(value) });
    add(svg, "text", { x: margin.left - 8, y: y(value) + 4, "text-anchor": "end" }, label(value));
  }
  for (const [age, anchor] of [[plotSeconds, "start"], [plotSeconds / 2, "middle"], [0, "end"]]) {
    add(svg, "text", { x: x(age), y: height - 4, "text-anchor": anchor }, age ? `${age} s ago` : "now");
  }
  for (const [name, points] of Object.entries(series)) {
    for (const run of runs(points)) {
      const line = run.map((point) => `${x(point.age)},${y(point.value)}`).join(" ");
      add(svg, "polygon", { class: name, points: `${x(run[0].age)},${y(0)} ${line} ${x(run.at(-1).age)},${y(0)}` });
      add(svg, "polyline", { class: name, points: line });
    }
  }
}

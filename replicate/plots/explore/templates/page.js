// The slider, the diagram, and a card for each solution.
"use strict";

const DASHES = { stable: "solid", unstable: "dash", "stability unknown": "dot" };
const SYMBOLS = { fold: "square", pitchfork: "circle", transcritical: "diamond", hopf: "triangle-up" };
const DIGITS = 6; // As in the tables of `predict`. The tooltip of a number has all of them.
const FEW = 24; // Up to so many values of a curve are marked one by one.
const CLICKABLE = 150; // Plotly reports clicks only near points, so a line gets this many per axis.
const WIDE = 2.5; // Maps with a larger ratio of sides lie one below the other.
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "resetScale2d"]] };

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const rasters = data.meshes.map((mesh) => new Raster(mesh));
const painters = data.maps.map((field) => new Painter(field, rasters[field.mesh]));
const curves = data.curves.map((field) => ({ field, valuesOf: expansion(field) }));
const slider = byId("slider");
let selected = null;

// Plotly reads some tags in its labels, and a user's names must stay text.
function escaped(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function short(number, digits = DIGITS) {
  if (number === null) return "not finite";
  const rounded = Number(number.toPrecision(digits));
  const isPlain = rounded === 0 || (Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e6);
  return isPlain ? String(rounded) : rounded.toExponential();
}

function fromTemplate(id) {
  return byId(id).content.firstElementChild.cloneNode(true);
}

function element(tag, text = "") {
  return Object.assign(document.createElement(tag), { textContent: text });
}

// A root that lies on no branch of the diagram goes by its own name.
const branchOf = (root) => root.branch ?? root.name;

function emphasis(branch) {
  const isOther = selected !== null && branch !== selected;
  return { opacity: isOther ? 0.35 : 1, width: branch === selected ? 4 : 2 };
}

function layout(xTitle, yTitle) {
  const axis = (title) => ({
    title: { text: escaped(title), standoff: 6 },
    automargin: true,
    zeroline: false,
    exponentformat: "e",
    minorloglabels: "complete",
  });
  return {
    xaxis: axis(xTitle),
    yaxis: axis(yTitle),
    margin: { l: 50, r: 30, t: 25, b: 40 },
    font: { family: "system-ui, sans-serif" },
    modebar: { orientation: "v" },
    hovermode: "closest",
    dragmode: false, // On a phone, a swipe must scroll the page.
    showlegend: false,
    uirevision: yTitle, // A zoom outlasts a redraw.
  };
}

// The points of a line, with more of them on its straight pieces.
function densePoints(line, output, width, height) {
  const [forth, back] = data.isLogarithmic ? [Math.log, Math.exp] : [Number, Number];
  const x = [line.mu[0]];
  const y = [line.outputs[0][output]];
  for (let k = 1; k < line.mu.length; k++) {
    const [x0, x1] = [forth(line.mu[k - 1]), forth(line.mu[k])];
    const [y0, y1] = [line.outputs[k - 1][output], line.outputs[k][output]];
    const length = Math.max(Math.abs(x1 - x0) / width, Math.abs(y1 - y0) / height);
    const parts = y0 === null || y1 === null ? 1 : Math.ceil(CLICKABLE * Math.min(length, 1));
    for (let part = 1; part < parts; part++) {
      x.push(back(x0 + ((x1 - x0) * part) / parts));
      y.push(y0 + ((y1 - y0) * part) / parts);
    }
    x.push(line.mu[k]);
    y.push(y1);
  }
  return { x, y };
}

function branchTraces(output) {
  const [low, high] = [data.stops[0].mu, data.stops.at(-1).mu];
  const width = data.isLogarithmic ? Math.log(high / low) : high - low;
  const values = data.lines.flatMap((line) => line.outputs.map((row) => row[output]));
  const height = Math.max(...values) - Math.min(...values) || 1;
  return data.lines.map((line) => ({
    ...densePoints(line, output, width, height),
    branch: line.branch,
    mode: line.mu.length > 1 ? "lines" : "markers",
    line: { color: line.colour, dash: DASHES[line.stability] },
    text: escaped(`${line.branch}, ${line.stability}`),
    hoverinfo: "text",
    showlegend: false,
  }));
}

function keyTraces(output) {
  const lines = [...new Set(data.lines.map((line) => line.stability))].map((stability) => ({
    x: [null],
    y: [null],
    name: stability,
    mode: "lines",
    line: { color: "#222", dash: DASHES[stability] },
  }));
  const points = [...new Set(data.special.map((point) => point.kind))].map((kind) => {
    const found = data.special.filter((point) => point.kind === kind);
    const name = kind === "hopf" ? "Hopf" : escaped(kind);
    return {
      x: found.map((point) => point.mu),
      y: found.map((point) => point.outputs[output]),
      text: found.map((point) => `${name} at ${short(point.mu)}`),
      name,
      hoverinfo: "text",
      mode: "markers",
      marker: { symbol: SYMBOLS[kind] ?? "star", size: 9, color: "#fff", line: { width: 1.5 } },
    };
  });
  return [...lines, ...points];
}

const branchesByOutput = data.outputs.map((_, output) => branchTraces(output));

// A line at the slider's value, and a dot for each solution there.
function cursorTraces(stop) {
  const output = byId("output").selectedIndex;
  const silent = { hoverinfo: "skip", showlegend: false };
  const line = { x: [stop.mu, stop.mu], y: outputRanges[output], line: { color: "#999", width: 1 } };
  const dots = {
    x: stop.roots.map(() => stop.mu),
    y: stop.roots.map((root) => root.outputs[output]),
    marker: { size: 10, color: stop.roots.map((root) => root.colour) },
  };
  return [
    { ...line, ...silent, mode: "lines" },
    { ...dots, ...silent, mode: "markers" },
  ];
}

function drawDiagram(stop) {
  const output = byId("output").selectedIndex;
  const branches = branchesByOutput[output].map((trace) => {
    const { opacity, width } = emphasis(trace.branch);
    return { ...trace, opacity, line: { ...trace.line, width } };
  });
  const look = layout(data.parameter, data.outputs[output]);
  look.xaxis.type = data.isLogarithmic ? "log" : "linear";
  const ends = [data.stops[0].mu, data.stops.at(-1).mu];
  look.xaxis.range = data.isLogarithmic ? ends.map(Math.log10) : ends;
  look.yaxis.range = outputRanges[output];
  look.showlegend = true;
  look.legend = { orientation: "h", y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false };
  const traces = [...branches, ...keyTraces(output), ...cursorTraces(stop)];
  return Plotly.react("diagram", traces, look, CONFIG);
}

// Moving only the last two traces takes a fraction of the time of drawing all.
function moveCursor(stop) {
  const count = byId("diagram").data.length;
  const frame = { data: cursorTraces(stop), traces: [count - 2, count - 1] };
  const atOnce = { mode: "immediate", transition: { duration: 0 }, frame: { duration: 0, redraw: false } };
  Plotly.animate("diagram", frame, atOnce).catch(() => {}); // A later move may overtake it.
}

function padded([low, high]) {
  const margin = 0.07 * (high - low);
  return [low - margin, high + margin];
}

const outputRanges = data.ranges.map(padded);

function drawCurves({ field, valuesOf }, plot, stop) {
  const isFew = field.x.length <= FEW;
  const areSeparate = isFew && field.axis === "index"; // Nothing lies between such unknowns.
  const traces = stop.roots.map((root) => {
    const { opacity, width } = emphasis(branchOf(root));
    const symbol = root.stability === "stable" ? "circle" : "circle-open";
    return {
      x: field.x,
      y: valuesOf(root.row),
      mode: areSeparate ? "markers" : isFew ? "lines+markers" : "lines",
      line: { color: root.colour, dash: DASHES[root.stability], width },
      marker: { size: areSeparate ? 10 : 5, symbol, line: { width: areSeparate ? 2 : 1 } },
      opacity,
      text: escaped(root.name),
      hoverinfo: "x+y+text",
    };
  });
  const look = layout(field.axis, field.name);
  look.yaxis.range = padded(field.range);
  look.yaxis.hoverformat = ".4g";
  if (areSeparate) Object.assign(look.xaxis, { dtick: 1, range: [-0.5, field.x.length - 0.5] });
  return Plotly.react(plot, traces, look, CONFIG);
}

function newCard() {
  const card = fromTemplate("solution");
  for (const { field, raster } of painters) {
    const figure = element("figure");
    const canvas = Object.assign(element("canvas"), { width: raster.width, height: raster.height });
    canvas.setAttribute("role", "img");
    canvas.setAttribute("aria-label", field.name);
    if (painters.length > 1) figure.append(element("figcaption", field.name));
    figure.append(canvas);
    card.querySelector(".maps").append(figure);
  }
  card.addEventListener("click", () => {
    selected = selected === card.dataset.branch ? null : card.dataset.branch;
    redraw();
  });
  return card;
}

function entry(name, number, className, text = short(number)) {
  const value = Object.assign(element("dd", text), { className, title: number ?? "" });
  const pair = element("div");
  pair.append(element("dt", name), value);
  return pair;
}

// A bound is rounded upwards, so that what is shown still holds.
function roundedUp(bound) {
  const nearest = Number(bound.toPrecision(2));
  return short(nearest >= bound ? nearest : nearest + 10 ** Math.floor(Math.log10(bound) - 1), 2);
}

function fillCard(card, root) {
  card.dataset.branch = branchOf(root);
  card.classList.toggle("selected", branchOf(root) === selected);
  card.style.setProperty("--colour", root.colour);
  card.querySelector(".name").textContent = root.name;
  card.querySelector(".name").setAttribute("aria-pressed", branchOf(root) === selected);
  card.querySelector(".stability").textContent = root.stability;
  const entries = data.outputs.map((name, k) => entry(name, root.outputs[k], "output"));
  if (root.bound !== null) {
    entries.push(entry("proved error", root.bound, "bound", `≤ ${roundedUp(root.bound)}`));
  }
  card.querySelector("dl").replaceChildren(...entries);
  card.querySelectorAll("canvas").forEach((canvas, k) => painters[k].draw(canvas, root.row));
}

function doubtAt(stop) {
  if (stop.roots.some((root) => root.isExtrapolated)) {
    return "The model was not trained here. It may be wrong, or miss branches.";
  }
  if (stop.traced !== stop.roots.length) {
    return `The diagram has ${stop.traced} here, so one of the two may be incomplete.`;
  }
  const stray = stop.roots.find((root) => root.branch === null);
  return stray ? `${stray.name} lies on no branch of the diagram, and may be inexact.` : "";
}

function drawSolutions(stop) {
  const count = stop.roots.length;
  byId("value").textContent = stop.mu;
  slider.setAttribute("aria-valuetext", stop.mu);
  byId("count").textContent = count === 1 ? "1 solution" : `${count || "No"} solutions`;
  byId("doubt").textContent = doubtAt(stop);
  const cards = byId("solutions");
  while (cards.children.length > count) cards.lastChild.remove();
  while (cards.children.length < count) cards.append(newCard());
  stop.roots.forEach((root, k) => fillCard(cards.children[k], root));
  curves.forEach((curve, k) => drawCurves(curve, byId("curves").children[k], stop));
}

function followSlider() {
  const stop = data.stops[slider.valueAsNumber];
  drawSolutions(stop);
  moveCursor(stop);
}

// The promise is kept once Plotly has drawn the diagram.
function redraw() {
  const stop = data.stops[slider.valueAsNumber];
  drawSolutions(stop);
  return drawDiagram(stop);
}

function addScale({ field, raster, bar }) {
  const scale = fromTemplate("scale");
  const mesh = data.meshes[field.mesh];
  const sides = mesh.axes.map(
    (axis, k) => `${axis} from ${short(mesh.low[k], 4)} to ${short(mesh.low[k] + mesh.extent[k], 4)}`,
  );
  if (field.plane) sides.push(`cut at ${field.plane}`);
  if (!raster.isToScale) sides.push("not to scale");
  scale.querySelector(".name").textContent = field.name;
  scale.querySelector(".low").textContent = short(field.range[0], 3);
  scale.querySelector(".high").textContent = short(field.range[1], 3);
  scale.querySelector(".domain").textContent = sides.join(", ");
  scale.querySelector("canvas").getContext("2d").putImageData(bar, 0, 0);
  byId("scales").append(scale);
}

// A click on a branch selects it, and takes the slider to the nearest stop.
function selectClicked({ points: [point] }) {
  const distances = data.stops.map((stop) => Math.abs(stop.mu - point.x));
  slider.value = distances.indexOf(Math.min(...distances));
  selected = data.lines[point.curveNumber]?.branch ?? selected;
  redraw();
}

function start() {
  byId("parameter").textContent = data.parameter;
  // With room for the longest value, the slider keeps its place under the pointer.
  byId("value").style.width = `${Math.max(...data.stops.map((stop) => `${stop.mu}`.length))}ch`;
  byId("output").append(...data.outputs.map((name) => element("option", name)));
  byId("curves").append(...curves.map(() => element("div")));
  byId("solutions").classList.toggle("wide", rasters.some((raster) => raster.ratio > WIDE));
  painters.forEach(addScale);

  // Begin in the middle of the stops that have the most solutions.
  const most = Math.max(...data.stops.map((stop) => stop.roots.length));
  const richest = [...data.stops.keys()].filter((k) => data.stops[k].roots.length === most);
  slider.max = data.stops.length - 1;
  slider.value = richest[Math.floor(richest.length / 2)];
  slider.addEventListener("input", followSlider);
  byId("output").addEventListener("change", redraw);
  redraw().then(() => byId("diagram").on("plotly_click", selectClicked));
}

start();

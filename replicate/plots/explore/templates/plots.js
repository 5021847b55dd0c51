// What Plotly draws: the diagram with its cursor, and the fields that are curves.
"use strict";

const DASHES = { stable: "solid", unstable: "dash", "stability unknown": "dot" };
const SYMBOLS = { fold: "square", pitchfork: "circle", transcritical: "diamond", hopf: "triangle-up" };
const FEW = 24; // Up to so many values of a curve are marked one by one.
const CLICKABLE = 150; // Plotly reports clicks only near points, so a line gets this many per axis.
const LABEL_GAP = 6; // Pixels between the labels of an axis.
// Plotly's own reset goes back to the first output's range, and its zoom cannot be switched off.
const CONFIG = { responsive: true, displayModeBar: false, doubleClick: false, showTips: false };

// What the reader has chosen. Each reset of the axes counts up `resets`.
const view = { selected: null, isZooming: false, resets: 0 };

// Plotly reads some tags in its labels, and a user's names must stay text.
function escaped(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

// A root that lies on no branch of the diagram goes by its own name.
const branchOf = (root) => root.branch ?? root.name;

function emphasis(branch) {
  const isOther = view.selected !== null && branch !== view.selected;
  return { opacity: isOther ? 0.35 : 1, width: branch === view.selected ? 4 : 2 };
}

function layout(xTitle, yTitle) {
  const axis = (title) => ({
    title: { text: escaped(title), standoff: 6 },
    automargin: true,
    zeroline: false,
    exponentformat: "e",
    minorloglabels: "complete",
    fixedrange: !view.isZooming,
  });
  return {
    xaxis: axis(xTitle),
    yaxis: axis(yTitle),
    margin: { l: 50, r: 30, t: 25, b: 40 },
    font: { family: "system-ui, sans-serif" },
    hovermode: "closest",
    dragmode: view.isZooming && "zoom", // Otherwise a swipe must scroll the page.
    showlegend: false,
    uirevision: `${view.resets} ${yTitle}`, // A zoom outlasts a redraw.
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

// A new array each time, since a zoom writes into the one that Plotly was given.
function padded([low, high]) {
  const margin = 0.07 * (high - low);
  return [low - margin, high + margin];
}

// A line at the slider's value, and a dot for each solution there.
function cursorTraces(stop) {
  const output = byId("output").selectedIndex;
  const silent = { hoverinfo: "skip", showlegend: false };
  const height = padded(data.ranges[output]);
  const line = { x: [stop.mu, stop.mu], y: height, line: { color: "#999", width: 1 } };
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
  if (data.isLogarithmic) look.xaxis.tickangle = 0; // `thinLabels` makes room.
  const ends = [data.stops[0].mu, data.stops.at(-1).mu];
  look.xaxis.range = data.isLogarithmic ? ends.map(Math.log10) : ends;
  look.yaxis.range = padded(data.ranges[output]);
  look.showlegend = true;
  look.legend = { orientation: "h", y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false };
  const traces = [...branches, ...keyTraces(output), ...cursorTraces(stop)];
  return Plotly.react("diagram", traces, look, CONFIG);
}

// Towards each power of ten the labels of a logarithmic axis crowd. The roundest of them stay.
function thinLabels(plot) {
  const roundness = (label) => {
    const digits = label.textContent.replace(/e.*|\D/g, "").replace(/^0+|0+$/g, "");
    return ["2", "5", "1"].indexOf(digits) - digits.length;
  };
  const labels = [...plot.querySelectorAll(".xtick text")];
  labels.sort((a, b) => roundness(b) - roundness(a));
  const taken = [];
  for (const label of labels) {
    const { left, right } = label.getBoundingClientRect();
    const fits = taken.every((box) => left > box.right + LABEL_GAP || right < box.left - LABEL_GAP);
    label.style.visibility = fits ? "" : "hidden";
    if (fits) taken.push({ left, right });
  }
}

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

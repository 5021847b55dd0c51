// The controls, and a card for each solution.
"use strict";

const WIDE = 2.5; // Maps with a larger ratio of sides lie one below the other.

const rasters = data.meshes.map((mesh) => new Raster(mesh));
const painters = data.maps.map((field) => new Painter(field, rasters[field.mesh]));
const curves = data.curves.map((field) => ({ field, valuesOf: expansion(field) }));
const slider = byId("slider");
const currentStop = () => data.stops[slider.valueAsNumber];

function fromTemplate(id) {
  return byId(id).content.firstElementChild.cloneNode(true);
}

function element(tag, text = "") {
  return Object.assign(document.createElement(tag), { textContent: text });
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
    change({ selected: view.selected === card.dataset.branch ? null : card.dataset.branch });
  });
  return card;
}

function entry(name, ...values) {
  const pair = element("div");
  pair.append(element("dt", name), ...values);
  return pair;
}

// The tooltip has all the digits.
function cell(className, text, number) {
  return Object.assign(element("dd", text), { className, title: number ?? "" });
}

function outputEntry(root, k) {
  const [name, number, bound] = [data.outputs[k], root.outputs[k], root.outputBounds[k]];
  if (number === null || bound === null) return entry(name, cell("output", short(number), number));
  const [text, margin] = withBound(number, bound);
  return entry(name, cell("output", text, number), cell("output-bound", margin, bound));
}

function fillCard(card, root) {
  card.dataset.branch = branchOf(root);
  const isSelected = branchOf(root) === view.selected;
  card.classList.toggle("selected", isSelected);
  card.style.setProperty("--colour", root.colour);
  card.querySelector(".name").textContent = root.name;
  card.querySelector(".name").setAttribute("aria-pressed", isSelected);
  card.querySelector(".stability").textContent = root.stability;
  const entries = data.outputs.map((_, k) => outputEntry(root, k));
  if (root.bound !== null) {
    const bound = cell("bound", `≤ ${roundedUp(root.bound)}`, root.bound);
    entries.push(entry("error of the whole state", bound));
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
  byId("value").value = stop.mu;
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
  byId("typed").textContent = "";
  return redraw();
}

// The promise is kept once Plotly has drawn the diagram.
function redraw() {
  byId("zoom").setAttribute("aria-pressed", view.isZooming);
  byId("clear").disabled = view.selected === null;
  drawSolutions(currentStop());
  return drawDiagram(currentStop());
}

function change(choices) {
  Object.assign(view, choices);
  redraw();
}

function moveNear(mu) {
  const distances = data.stops.map((stop) => Math.abs(stop.mu - mu));
  slider.value = distances.indexOf(Math.min(...distances));
  followSlider();
}

// The page holds no solver, so it can show only the values that it was written with.
function followTyping() {
  const text = byId("value").value.trim();
  const mu = text ? Number(text.replace(",", ".").replace("−", "-")) : NaN;
  if (!Number.isFinite(mu)) {
    redraw();
    byId("typed").textContent = `"${text}" is no number.`;
    return;
  }
  moveNear(Math.min(Math.max(mu, data.stops[0].mu), data.stops.at(-1).mu));
  if (currentStop().mu !== mu) {
    const shown = `The nearest value that it has is ${currentStop().mu}.`;
    byId("typed").textContent = `This page lacks ${data.parameter} = ${mu}. ${shown}`;
  }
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
  view.selected = data.lines[point.curveNumber]?.branch ?? view.selected;
  moveNear(point.x);
}

function listen() {
  slider.addEventListener("input", followSlider);
  byId("value").addEventListener("change", followTyping);
  byId("output").addEventListener("change", redraw);
  byId("zoom").addEventListener("click", () => change({ isZooming: !view.isZooming }));
  byId("reset").addEventListener("click", () => change({ resets: view.resets + 1 }));
  byId("clear").addEventListener("click", () => change({ selected: null }));
  document.addEventListener("keydown", ({ key }) => {
    if (key === "Escape") change({ selected: null });
  });
}

function listenToDiagram(diagram) {
  diagram.on("plotly_click", selectClicked);
  if (!data.isLogarithmic) return;
  diagram.on("plotly_afterplot", () => thinLabels(diagram));
  diagram.on("plotly_relayout", () => thinLabels(diagram));
  thinLabels(diagram);
}

function start() {
  byId("parameter").textContent = data.parameter;
  const longest = Math.max(...data.stops.map((stop) => `${stop.mu}`.length));
  byId("value").style.width = `${longest + 2}ch`;
  if (data.stops[0].mu >= 0) byId("value").inputMode = "decimal"; // That keypad has no minus.
  byId("output").append(...data.outputs.map((name) => element("option", name)));
  byId("curves").append(...curves.map(() => element("div")));
  byId("solutions").classList.toggle("wide", rasters.some((raster) => raster.ratio > WIDE));
  painters.forEach(addScale);

  // Begin in the middle of the stops that have the most solutions.
  const most = Math.max(...data.stops.map((stop) => stop.roots.length));
  const richest = [...data.stops.keys()].filter((k) => data.stops[k].roots.length === most);
  slider.max = data.stops.length - 1;
  slider.value = richest[Math.floor(richest.length / 2)];
  listen();
  redraw().then(listenToDiagram);
}

start();

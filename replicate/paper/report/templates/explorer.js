"use strict";
const diagram = document.getElementById("diagram");
const points = [...diagram.querySelectorAll(".point")];
const x = (point) => point.cx.baseVal.value;
const y = (point) => point.cy.baseVal.value;
let chosen;

function choose(point) {
  chosen = point;
  document.getElementById("flow").src = point.dataset.flow;
  document.getElementById("ring").setAttribute("cx", x(point));
  document.getElementById("ring").setAttribute("cy", y(point));
  for (const cell of document.querySelectorAll("[data-shows]")) {
    cell.textContent = point.dataset[cell.dataset.shows];
  }
}

function nearest(candidates, toX, toY) {
  const distance = (point) => Math.hypot(x(point) - toX, y(point) - toY);
  return candidates.sort((a, b) => distance(a) - distance(b))[0];
}

// The points that an arrow key may lead to. Where a branch ends, it leads on to the nearest other.
function ahead(dx, dy) {
  if (dy) return points.filter((p) => x(p) === x(chosen) && dy * (y(p) - y(chosen)) > 0);
  const beyond = points.filter((p) => dx * (x(p) - x(chosen)) > 0);
  const sameBranch = beyond.filter((p) => p.dataset.branch === chosen.dataset.branch);
  return sameBranch.length ? sameBranch : beyond;
}

diagram.addEventListener("click", (event) => {
  const click = new DOMPoint(event.clientX, event.clientY);
  const at = click.matrixTransform(diagram.getScreenCTM().inverse());
  choose(nearest([...points], at.x, at.y));
});

diagram.addEventListener("keydown", (event) => {
  const arrows = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
  if (event.key in arrows) {
    event.preventDefault();
    choose(nearest(ahead(...arrows[event.key]), x(chosen), y(chosen)) ?? chosen);
  }
});

choose(points[0]);

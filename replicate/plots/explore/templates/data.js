// The page's numbers, and how they are written.
"use strict";

const DIGITS = 6; // As in the tables of `predict`. The tooltip of a number has all of them.
const MOST_DIGITS = 15; // Any more would be those of the binary number.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

function short(number, digits = DIGITS) {
  if (number === null) return "not finite";
  const rounded = Number(number.toPrecision(digits));
  const isPlain = rounded === 0 || (Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e6);
  return isPlain ? String(rounded) : rounded.toExponential();
}

// A bound is rounded upwards, so that what is shown still holds.
function roundedUp(bound) {
  const nearest = Number(bound.toPrecision(2));
  return short(nearest >= bound ? nearest : nearest + 10 ** Math.floor(Math.log10(bound) - 1), 2);
}

// A number with the digits that its bound vouches for, and a bound that covers the rounding too.
function withBound(number, bound) {
  const needed = Math.ceil(Math.log10(Math.abs(number) / bound)) + 2 || DIGITS;
  const text = short(number, Math.min(Math.max(needed, DIGITS), MOST_DIGITS));
  return [text, `± ${roundedUp(bound + Math.abs(Number(text) - number))}`];
}

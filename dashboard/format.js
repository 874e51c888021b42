// Numbers, times and cells in words.

import { html } from "./dom.js";

/** @param {number} value */
export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });

/**
 * @param {number} value
 * @param {string} noun
 */
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @param {number} value */
export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, value)) / 10));
  return `${number(value / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {string} time */
function relative(time) {
  const seconds = (Date.parse(time) - Date.now()) / 1000;
  const size = Math.abs(seconds);
  /** @type {[number, string][]} */
  const units = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
  ];
  const [length, unit] = units.find(([length]) => size >= 2 * length) ?? [1, "s"];
  const amount = `${Math.round(size / length)} ${unit}`;
  return seconds < 0 ? `${amount} ago` : `in ${amount}`;
}

/**
 * A time relative to now, which `tickTimes` keeps true.
 * @param {string} time
 */
export const when = (time) =>
  html("time", { datetime: time, title: new Date(time).toLocaleString() }, relative(time));

export function tickTimes() {
  for (const element of document.querySelectorAll("time")) element.textContent = relative(element.dateTime);
}

/** @param {string} table */
export const shortTable = (table) => table.replace(/^public\./, "");

/** @param {Spot} spot */
export const rowName = (spot) =>
  shortTable(spot.table) + (spot.key.length > 0 ? `[${spot.key.join(", ")}]` : "");

/** @param {Spot} spot */
export const spotName = (spot) => rowName(spot) + (spot.column ? `.${spot.column}` : "");

/**
 * The first of some cells, and how many follow.
 * @param {Spot[]} spots
 * @param {number} [total]
 */
export function spotList(spots, total = spots.length) {
  if (!spots[0]) return "–";
  return html(
    "span",
    {},
    html("code", {}, spotName(spots[0])),
    total > 1 && html("small", {}, ` and ${number(total - 1)} more`),
  );
}

/**
 * @param {string} text
 * @param {number} most
 */
export const clip = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

/**
 * The caller's own word, and who had signed in if that is another name.
 * @param {{requested_by: string, signed_in_as?: string}} filing
 */
export const askedBy = ({ requested_by, signed_in_as }) =>
  signed_in_as && signed_in_as !== requested_by
    ? `${requested_by} (signed in as ${signed_in_as})`
    : requested_by;

/** @param {string} time */
export const utc = (time) => `${new Date(time).toISOString().slice(0, 19).replace("T", " ")} UTC`;

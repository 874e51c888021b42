// The boxes, rule labels and edges that both graphs are drawn with. Each is placed by its centre.

import { badge, html, svg } from "./dom.js";
import { clip } from "./format.js";

export const BOX = { width: 196, height: 46 };
export const PILL = { width: 150, height: 22 };

/** @typedef {{x: number, y: number}} Point */

/**
 * @param {Point} at
 * @param {string} kind
 * @param {string} title
 * @param {string} subtitle
 * @param {string} tooltip
 */
export function box(at, kind, title, subtitle, tooltip) {
  return svg(
    "g",
    { class: `node ${kind}`, transform: `translate(${at.x - BOX.width / 2} ${at.y - BOX.height / 2})` },
    svg("title", {}, tooltip),
    svg("rect", { width: BOX.width, height: BOX.height, rx: 8 }),
    svg("text", { x: 12, y: 19, class: "title" }, clip(title, 23)),
    svg("text", { x: 12, y: 36 }, clip(subtitle, 28)),
  );
}

/**
 * @param {Point} at
 * @param {string} name
 * @param {string} [kind]
 */
export function pill(at, name, kind = "") {
  return svg(
    "g",
    { class: `rule ${kind}`, transform: `translate(${at.x} ${at.y})` },
    svg("title", {}, name),
    svg("rect", {
      x: -PILL.width / 2,
      y: -PILL.height / 2,
      width: PILL.width,
      height: PILL.height,
      rx: PILL.height / 2,
    }),
    svg("text", { y: 4, "text-anchor": "middle" }, clip(name, 25)),
  );
}

/**
 * @param {Point} from
 * @param {Point} to
 * @param {string} [kind]
 */
export function edge(from, to, kind = "") {
  const middle = (from.x + to.x) / 2;
  return svg("path", {
    class: `edge ${kind}`,
    d: `M${from.x} ${from.y}C${middle} ${from.y} ${middle} ${to.y} ${to.x} ${to.y}`,
  });
}

/**
 * @param {Point} at
 * @param {number} dx
 */
export const beside = (at, dx) => ({ x: at.x + dx, y: at.y });

/** @param {[string, string][]} entries each a kind and its meaning */
export const legend = (entries) =>
  html("p", { class: "legend" }, ...entries.map(([kind, label]) => badge(kind, label)));

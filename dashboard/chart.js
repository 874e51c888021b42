// A line over time, with its latest value.

import { html, svg } from "./dom.js";

const [WIDTH, HEIGHT, TOP, BOTTOM] = [360, 130, 16, 112];

/**
 * @param {string} title
 * @param {[number, number][]} points each a time in milliseconds and a value
 * @param {(value: number) => string} format
 */
export function chart(title, points, format) {
  const first = points[0] ?? [0, 0];
  const last = points.at(-1) ?? first;
  const span = Math.max(30_000, last[0] - first[0]);
  const peak = Math.max(1, ...points.map(([, value]) => value));
  const x = (/** @type {number} */ time) => (WIDTH * (1 - (last[0] - time) / span)).toFixed(1);
  const line = points
    .map(([time, value]) => `${x(time)},${(BOTTOM - ((BOTTOM - TOP) * value) / peak).toFixed(1)}`)
    .join(" ");
  const drawing = svg(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${title}, at most ${format(peak)}` },
    ...[TOP, (TOP + BOTTOM) / 2, BOTTOM].map((y) =>
      svg("line", { class: "grid", x1: 0, x2: WIDTH, y1: y, y2: y }),
    ),
    svg("polygon", { class: "area", points: `${x(first[0])},${BOTTOM} ${line} ${WIDTH},${BOTTOM}` }),
    svg("polyline", { class: "line", points: line }),
    svg("text", { x: 0, y: TOP - 5 }, format(peak)),
    svg(
      "text",
      { x: 0, y: HEIGHT - 3 },
      span < 120_000 ? `${Math.round(span / 1000)} s ago` : `${Math.round(span / 60_000)} min ago`,
    ),
    svg("text", { x: WIDTH, y: HEIGHT - 3, "text-anchor": "end" }, "now"),
  );
  return html(
    "section",
    { class: "card chart" },
    html("header", {}, html("h2", {}, title), html("strong", {}, format(last[1]))),
    drawing,
  );
}

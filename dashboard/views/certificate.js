// One printed page on a request that is done. It has keys and counts, and no values.

import { call } from "../api.js";
import { action, html, notice, region, table } from "../dom.js";
import { askedBy, clip, count, shortTable, spotList, utc } from "../format.js";
import { byTable } from "../plan.js";

/** With more, it would not fit the page. */
const TABLES_SHOWN = 12;

/** @param {[string, Child][]} entries those without a value are left out */
function facts(entries) {
  const given = entries.filter(([, value]) => value);
  return html("dl", {}, ...given.flatMap(([label, value]) => [html("dt", {}, label), html("dd", {}, value)]));
}

/** @param {Answer} answer */
function erased(answer) {
  const groups = byTable(answer.steps);
  const rows = groups
    .slice(0, TABLES_SHOWN)
    .map(({ name, work, columns }) => [clip(shortTable(name), 32), clip(work, 44), clip(columns, 36)]);
  const others = groups.length - rows.length;
  return [
    table(["Table", "What was done", "Columns"], rows, "Nothing was left to erase."),
    others > 0 && html("small", {}, `and ${count(others, "more table")}, which the receipt lists`),
  ];
}

/** @param {Answer} answer */
function remaining({ deferred = [], left_in_place, residue = [] }) {
  const last = deferred.map((spot) => Date.parse(spot.until)).reduce((a, b) => Math.max(a, b), 0);
  const place = (/** @type {Residue} */ { place, until, declared }) =>
    until ? `${place} (until ${utc(until)}${declared ? ", as declared" : ""})` : place;
  return facts([
    [
      "Kept for a time",
      last > 0 && `${count(deferred.length, "item")}; the last goes on ${utc(new Date(last).toISOString())}`,
    ],
    ["Left in place", left_in_place && clip(left_in_place.join(", "), 200)],
    ["Residue may be in", residue.map(place).join(", ") || "no place that p2e2 knows of"],
  ]);
}

/**
 * @param {{answer: Answer, receipt: Receipt | undefined, database: string}} record
 * @returns {Child[]}
 */
function sheet({ answer, receipt, database }) {
  const targets = [...(answer.removed ?? []), ...answer.targets];
  return [
    html(
      "article",
      { class: "card certificate" },
      html("h1", {}, "Certificate of erasure"),
      facts([
        ["Request", html("code", {}, answer.id)],
        ["Database", database],
        ["Of", spotList(targets, targets.length + (answer.more_targets ?? 0))],
        ["Asked", `${utc(answer.created_at)}, by ${clip(askedBy(answer), 160)}, through ${answer.source}`],
        ["Approved", answer.approved_at && `${utc(answer.approved_at)}, by ${answer.approved_by}`],
        ["Done", answer.finished_at && utc(answer.finished_at)],
      ]),
      html("h2", {}, "Erased"),
      ...erased(answer),
      html("h2", {}, "What remains"),
      remaining(answer),
      html("h2", {}, "Receipt"),
      receipt
        ? facts([
            ["Number", `${receipt.seq}`],
            ["Hash", html("code", {}, receipt.hash)],
            ["Previous hash", html("code", {}, receipt.previous)],
          ])
        : html("p", {}, "It has been exported and pruned."),
      html(
        "small",
        {},
        "This covers the tables and dependencies that were declared to p2e2. “p2e2 verify” checks the chain of receipts, and that the values are still gone.",
      ),
    ),
  ];
}

export function certificateSheet() {
  const { element, update } = region(sheet);
  element.replaceChildren();
  /** @type {{receipt: Receipt | undefined, database: string} | undefined} */
  let fixed;
  return {
    element,
    /** @param {Answer} answer */
    async update(answer) {
      fixed ??= {
        receipt: (await call(`receipts?request=${answer.id}`)).receipts[0],
        database: (await call("status")).database,
      };
      update({ ...fixed, answer: { ...answer, milliseconds: undefined } });
    },
  };
}

/**
 * @param {string} id
 * @returns {Promise<View>}
 */
export async function certificate(id) {
  /** @type {Answer} */
  const answer = await call(`requests/${encodeURIComponent(id)}`);
  const view = { title: "Certificate", lead: "The request's own page prints the same." };
  if (answer.state !== "done")
    return { ...view, content: [notice(`The request is ${answer.state}, so it has none.`, "warn")] };
  const printed = certificateSheet();
  await printed.update(answer);
  const button = action("Print", "primary", html("div"), () => print());
  return { ...view, content: [html("div", { class: "on-screen" }, button), printed.element] };
}

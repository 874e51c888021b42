import { call } from "../api.js";
import { action, badge, card, html, notice, region, show, table } from "../dom.js";
import { askedBy, count, spotName, when } from "../format.js";

const PAGE = 25;
const FINDINGS_SHOWN = 100;

/**
 * @param {string} title
 * @param {Finding[]} findings
 */
function findingCard(title, findings) {
  const row = (/** @type {Finding} */ finding) => [
    html("code", {}, spotName(finding)),
    html("a", { href: `#/requests/${finding.request_id}` }, finding.request_id.slice(0, 8)),
  ];
  const rows = findings.slice(0, FINDINGS_SHOWN).map(row);
  return (
    rows.length > 0 && card(`${title}: ${findings.length}`, table(["Cell or row", "Erased by"], rows, ""))
  );
}

/**
 * @param {Verification} found
 * @returns {Child[]}
 */
function verdict(found) {
  const pruned = found.pruned > 0 ? `; ${count(found.pruned, "earlier receipt")} pruned` : "";
  return [
    html(
      "section",
      { class: "card summary" },
      found.ok ? badge("done", "Verified") : badge("failed", "Not verified"),
      `${count(found.receipts, "receipt")} and ${count(found.checked, "erasure")} checked${pruned}`,
      found.head && html("small", {}, "head ", html("code", {}, found.head)),
    ),
    ...found.flaws.map((flaw) => notice(flaw)),
    ...found.unchecked.map(({ reason, erasures }) =>
      notice(`${count(erasures, "erasure")} not checked: ${reason}`, "warn"),
    ),
    findingCard("Erased values that are back", found.restored),
    findingCard("Present again, and perhaps the erased value", found.unsure),
    findingCard("Written anew with other values", found.new_writes),
  ];
}

/** @param {Receipt} receipt */
function receiptRow({ seq, request_id, body, hash }) {
  /** @type {ReceiptBody} */
  const record = JSON.parse(body);
  return [
    `${seq}`,
    record.purge
      ? `purge (${record.purge.level})`
      : html("a", { href: `#/requests/${request_id}` }, request_id.slice(0, 8)),
    badge(record.state),
    askedBy(record),
    record.approved_by ?? "–",
    when(record.finished_at),
    html("code", { title: hash }, hash.slice(0, 16)),
  ];
}

/** @returns {View} */
export function receipts() {
  const [errors, result] = [html("div"), html("div", { class: "stack" })];
  const verify = action("Verify", "primary", errors, async () =>
    show(result, ...verdict(await call("verification"))),
  );
  /** @type {number[]} */
  const cursors = [];
  let nextLook = 0;
  const load = async () => {
    const started = Date.now();
    list.update(await call(`receipts?limit=${PAGE}&before=${cursors.at(-1) ?? Number.MAX_SAFE_INTEGER}`));
    // The receipts of large rounds are slow to fetch.
    nextLook = Date.now() + 20 * (Date.now() - started);
  };
  const list = region((/** @type {{receipts: Receipt[]}} */ { receipts }) => {
    const oldest = receipts[PAGE - 1];
    const header = ["Number", "Request", "State", "Asked by", "Approved by", "Ended", "Hash"];
    return [
      card("", table(header, receipts.map(receiptRow), "There are no receipts.")),
      html(
        "div",
        { class: "fields" },
        cursors.length > 0 && action("Newer", "quiet", errors, () => cursors.pop() && load()),
        oldest && action("Older", "quiet", errors, () => cursors.push(oldest.seq) && load()),
      ),
    ];
  });
  const hint = html(
    "small",
    {},
    "Checks every link of the chain, and looks whether each erased value is still gone.",
  );
  return {
    title: "Receipts",
    lead: "One for each erasure and purge. Each hash covers the one before it.",
    content: [html("section", { class: "card summary" }, hint, verify), errors, result, list.element],
    refresh: async () => (Date.now() < nextLook ? undefined : load()),
  };
}

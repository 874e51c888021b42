import { call, may, session } from "../api.js";
import { action, badge, card, choice, field, html, region, table } from "../dom.js";
import { askedBy, number, shortTable, spotList, when } from "../format.js";
import { planDetails } from "../plan.js";
import { certificateSheet } from "./certificate.js";

const STATES = ["pending", "blocked", "failed", "done", "not_found", "cancelled"];

/** @param {Answer} answer */
const targetsOf = (answer) => {
  const spots = [...(answer.removed ?? []), ...answer.targets];
  return spotList(spots, spots.length + (answer.more_targets ?? 0));
};

/** @param {Answer} answer */
const stateOf = (answer) => (answer.awaiting ? badge("pending", "awaiting approval") : badge(answer.state));

/** @param {Answer[]} answers */
export function requestTable(answers) {
  const row = (/** @type {Answer} */ answer) => [
    html("a", { href: `#/requests/${answer.id}` }, answer.id?.slice(0, 8)),
    stateOf(answer),
    targetsOf(answer),
    answer.cost === null ? "–" : number(answer.cost),
    answer.source,
    when(answer.created_at),
    answer.finished_at ? html("small", {}, "ended ", when(answer.finished_at)) : when(answer.deadline),
  ];
  return table(
    ["Request", "State", "Targets", "Cost", "Source", "Filed", "Deadline"],
    answers.map(row),
    "There are no such requests.",
  );
}

/** @param {Residue[]} residue */
function residueCard(residue) {
  const row = (/** @type {Residue} */ { place, until, because, declared }) => [
    html("strong", {}, place),
    until ? html("span", {}, when(until), declared && html("small", {}, " (declared)")) : "not known",
    html("span", { class: "prose" }, because),
  ];
  return card(
    "Residue: where the erased values may still be",
    table(["Place", "Until", "Why"], residue.map(row), "Nowhere that p2e2 knows of."),
  );
}

/**
 * @param {string} id
 * @returns {View}
 */
function request(id) {
  const path = `requests/${encodeURIComponent(id)}`;
  const errors = html("div");
  let hasEnded = false;
  let nextLook = 0;
  const residue = region((/** @type {Residue[] | null} */ places) => [places && residueCard(places)]);
  const printed = certificateSheet();
  const summary = region((/** @type {Answer} */ answer) => [
    html(
      "section",
      { class: "card summary" },
      stateOf(answer),
      targetsOf(answer),
      html(
        "small",
        {},
        `by ${askedBy(answer)}, `,
        when(answer.created_at),
        answer.approved_by && `; approved by ${answer.approved_by}`,
        answer.finished_at ? "; ended " : "; due ",
        when(answer.finished_at ?? answer.deadline),
      ),
      answer.follows &&
        html("a", { href: `#/requests/${answer.follows}` }, `follows up on ${answer.follows.slice(0, 8)}`),
      answer.state === "done" && may("read") && html("a", { href: `#/certificate/${id}` }, "Certificate"),
      answer.awaiting &&
        may("approve") &&
        answer.signed_in_as !== session.caller.name &&
        action("Approve this plan", "danger", errors, () =>
          call(`${path}/approve`, "POST", { plan_digest: answer.digest }),
        ),
      !hasEnded &&
        !answer.awaiting &&
        may("request") &&
        action(
          "Run now",
          "danger",
          errors,
          () => confirm("Erase now? It cannot be undone.") && call(`${path}/retry`, "POST"),
        ),
      !hasEnded &&
        may("request", "approve") &&
        action("Cancel request", "quiet", errors, () => call(path, "DELETE")),
    ),
    errors,
    ...planDetails(answer),
  ]);
  return {
    title: "Request",
    lead: id,
    content: [
      html("div", { class: "stack on-screen" }, summary.element, residue.element),
      html("div", { class: "in-print" }, printed.element),
    ],
    async refresh() {
      if (Date.now() < nextLook) return;
      /** @type {Answer} */
      const answer = await call(path);
      hasEnded = ["done", "not_found", "cancelled"].includes(answer.state);
      // Only its residue can still change, and a large answer is slow to fetch.
      if (hasEnded) nextLook = Date.now() + 3000 + 5 * answer.steps.length;
      residue.update(answer.residue ?? null);
      if (answer.state === "done" && may("read")) await printed.update(answer);
      // Timings differ on every call, and would redraw the graph under the reader.
      summary.update({ ...answer, milliseconds: undefined, residue: undefined });
    },
  };
}

/**
 * @param {string} id
 * @returns {Promise<View>}
 */
export async function requests(id) {
  if (id) return request(id);
  const state = choice("state", [
    ["", "any"],
    ...STATES.map((name) => /** @type {[string, string]} */ ([name, name.replace("_", " ")])),
  ]);
  /** @type {Schema} */
  const schema = await call("schema");
  const options = schema.tables.map(({ name }) => html("option", { value: shortTable(name) }));
  const tables = html("datalist", { id: "tables" }, ...options);
  const inTable = html("input", { name: "table", type: "search", list: "tables", autocomplete: "off" });
  const key = html("input", {
    name: "key",
    type: "search",
    placeholder: '42, or ["7", "en"]',
    autocomplete: "off",
  });
  const errors = html("div");
  /** @type {number[]} */
  const cursors = [];
  const query = () => {
    const wanted = {
      state: state.value,
      table: inTable.value.trim(),
      key: key.value.trim(),
      cursor: `${cursors.at(-1) ?? ""}`,
    };
    const given = Object.entries(wanted).filter(([, value]) => value !== "");
    return `brief=true&limit=50&${new URLSearchParams(given)}`;
  };
  const refresh = async () => {
    const asked = query();
    const page = await call(`requests?${asked}`);
    // An answer to an earlier search can come last.
    if (asked === query()) list.update({ ...page, cursors });
  };
  const list = region(
    (/** @type {{requests: Answer[], next: number | null, cursors: number[]}} */ { requests, next }) => [
      requestTable(requests),
      html(
        "div",
        { class: "fields" },
        cursors.length > 0 && action("Newer", "quiet", errors, () => cursors.pop() && refresh()),
        next !== null && action("Older", "quiet", errors, () => cursors.push(next) && refresh()),
      ),
    ],
  );
  const search = html(
    "div",
    { class: "fields" },
    field("State", state),
    field("Table", inTable),
    tables,
    field("Key", key),
  );
  search.addEventListener("input", () => {
    cursors.length = 0;
  });
  search.addEventListener("change", refresh);
  return {
    title: "Requests",
    lead: "The queue, newest first. A waiting request's cost follows the database as it changes.",
    content: [card("", search, errors, list.element)],
    refresh,
  };
}

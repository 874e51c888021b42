import { call } from "../api.js";
import { action, badge, card, choice, field, html, region, table } from "../dom.js";
import { number, spotList, when } from "../format.js";
import { planDetails } from "../plan.js";

const STATES = ["pending", "blocked", "failed", "done", "not_found", "cancelled"];

/** @param {Answer} answer */
const targetsOf = (answer) => {
  const spots = [...(answer.removed ?? []), ...answer.targets];
  return spotList(spots, spots.length + (answer.more_targets ?? 0));
};

/** @param {Answer[]} answers */
export function requestTable(answers) {
  const row = (/** @type {Answer} */ answer) => [
    html("a", { href: `#/requests/${answer.id}` }, answer.id?.slice(0, 8)),
    badge(answer.state),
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
  const summary = region((/** @type {Answer} */ answer) => [
    html(
      "section",
      { class: "card summary" },
      badge(answer.state),
      targetsOf(answer),
      html(
        "small",
        {},
        `by ${answer.requested_by}, `,
        when(answer.created_at),
        answer.finished_at ? "; ended " : "; due ",
        when(answer.finished_at ?? answer.deadline),
      ),
      answer.follows &&
        html("a", { href: `#/requests/${answer.follows}` }, `follows up on ${answer.follows.slice(0, 8)}`),
      !hasEnded &&
        action(
          "Run now",
          "danger",
          errors,
          () => confirm("Erase now? It cannot be undone.") && call(`${path}/retry`, "POST"),
        ),
      !hasEnded && action("Cancel request", "quiet", errors, () => call(path, "DELETE")),
    ),
    errors,
    ...planDetails(answer),
  ]);
  return {
    title: "Request",
    lead: id,
    content: [summary.element, residue.element],
    async refresh() {
      if (Date.now() < nextLook) return;
      /** @type {Answer} */
      const answer = await call(path);
      hasEnded = ["done", "not_found", "cancelled"].includes(answer.state);
      // Only its residue can still change, and a large answer is slow to fetch.
      if (hasEnded) nextLook = Date.now() + 3000 + 5 * answer.steps.length;
      residue.update(answer.residue ?? null);
      // Timings differ on every call, and would redraw the graph under the reader.
      summary.update({ ...answer, milliseconds: undefined, residue: undefined });
    },
  };
}

/**
 * @param {string} id
 * @returns {View}
 */
export function requests(id) {
  if (id) return request(id);
  const state = choice("state", [
    ["", "any"],
    ...STATES.map((name) => /** @type {[string, string]} */ ([name, name.replace("_", " ")])),
  ]);
  const errors = html("div");
  /** @type {number[]} */
  const cursors = [];
  const refresh = async () => {
    const cursor = cursors.length > 0 ? `&cursor=${cursors.at(-1)}` : "";
    list.update({
      ...(await call(`requests?brief=true&limit=50${state.value && `&state=${state.value}`}${cursor}`)),
      cursors,
    });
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
  state.addEventListener("change", () => {
    cursors.length = 0;
    refresh();
  });
  return {
    title: "Requests",
    lead: "The queue, newest first. A waiting request's cost follows the database as it changes.",
    content: [card("", html("div", { class: "fields" }, field("State", state)), errors, list.element)],
    refresh,
  };
}

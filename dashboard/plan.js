// A plan or a request's outcome: its figures, its hypergraph and its steps.

import { action, badge, card, figures, html, notice, show, table } from "./dom.js";
import { count, number, shortTable, spotName, when } from "./format.js";
import { hypergraph, kindOf, noteOf } from "./hypergraph.js";

const PAGE = 100;
/** A plan with more steps is shown by table first. */
const GROUP_ABOVE = 20;

const VERBS = {
  delete_row: "rows deleted",
  null: "cells emptied",
  replace: "cells replaced",
  redact: "cells redacted",
  reassign: "cells reassigned",
  rebuild: "rebuilt",
};

/**
 * What the steps do in each table, as rows of a name, counts and columns.
 * @param {Step[]} steps
 */
export function byTable(steps) {
  /** @type {Map<string, {counts: Map<string, number>, columns: Set<string>}>} */
  const tables = new Map();
  for (const step of steps) {
    const group = tables.get(step.table) ?? { counts: new Map(), columns: new Set() };
    tables.set(step.table, group);
    const verb = VERBS[step.action];
    group.counts.set(verb, (group.counts.get(verb) ?? 0) + (step.rows ?? 1));
    if (step.column) group.columns.add(step.column);
  }
  return [...tables].map(([name, { counts, columns }]) => ({
    name,
    work: [...counts]
      .map(([verb, amount]) => `${number(amount)} ${amount === 1 ? verb.replace("s ", " ") : verb}`)
      .join(", "),
    columns: [...columns].join(", "),
  }));
}

/** @param {Step[]} steps */
function groupedSteps(steps) {
  const group = (/** @type {ReturnType<typeof byTable>[number]} */ { name, work, columns }) => {
    const heading = html(
      "summary",
      {},
      html("code", {}, shortTable(name)),
      ` ${work} `,
      html("small", {}, columns),
    );
    const details = html("details", {}, heading);
    const open = () => details.append(...stepTable(steps.filter((step) => step.table === name)));
    details.addEventListener("toggle", open, { once: true });
    return details;
  };
  return byTable(steps).map(group);
}

/** @param {Step[]} steps */
function stepTable(steps) {
  const filter = html("input", {
    type: "search",
    placeholder: "Filter by table, key, column or rule",
    "aria-label": "Filter the steps",
  });
  const list = html("div");
  let most = PAGE;
  const draw = () => {
    const wanted = filter.value.toLowerCase();
    const matching = steps.filter((step) =>
      `${spotName(step)} ${step.because?.rule ?? ""}`.toLowerCase().includes(wanted),
    );
    const row = (/** @type {Step} */ step) => [
      badge(kindOf(step), noteOf(step)),
      html("code", {}, spotName(step)),
      step.because
        ? html("span", {}, `${step.because.rule}, from `, html("code", {}, spotName(step.because)))
        : "asked for",
      step.older ? number(step.older) : "",
    ];
    const more = action(`Show more of ${number(matching.length)}`, "quiet", html("div"), () => {
      most += 5 * PAGE;
      draw();
    });
    show(
      list,
      table(
        ["Action", "Cell or row", "Reason", "Older cells left"],
        matching.slice(0, most).map(row),
        "No step matches.",
      ),
      matching.length > most && more,
    );
  };
  filter.addEventListener("input", draw);
  draw();
  return steps.length > 10 ? [filter, list] : [list];
}

/** @param {Obstacles} obstacles */
function obstacleCard({ table, reasons, configuration }) {
  return card(
    `In the way in ${shortTable(table)}`,
    ...reasons.map((reason) => notice(reason)),
    configuration.length > 0 && html("p", {}, "To clear it, merge this into the configuration:"),
    configuration.length > 0 && html("pre", { class: "scroll" }, html("code", {}, configuration.join("\n"))),
  );
}

/** @param {Deferred[]} deferred */
function deferredCard(deferred) {
  const row = (/** @type {Deferred} */ spot) => [html("code", {}, spotName(spot)), when(spot.until)];
  return card(
    "Deferred to a follow-up",
    table(["Cell or row", "Goes"], deferred.slice(0, PAGE).map(row), ""),
    deferred.length > PAGE && html("small", {}, `and ${number(deferred.length - PAGE)} more`),
  );
}

/**
 * @param {Answer} answer
 * @returns {Child[]}
 */
export function planDetails(answer) {
  const having = (/** @type {string[]} */ ...actions) =>
    answer.steps
      .filter((step) => actions.includes(step.action))
      .reduce((sum, step) => sum + (step.rows ?? 1), 0);
  const isLarge = answer.steps.length > GROUP_ABOVE;
  const graph = hypergraph(answer);
  const missing = answer.missing ?? [];
  const missingFrom = [...new Set(missing.map((target) => target.table))];
  return [
    answer.reason &&
      (answer.state === "pending" || !answer.obstacles) &&
      notice(answer.reason, answer.state === "pending" ? "warn" : "bad"),
    ...(answer.obstacles ?? []).map(obstacleCard),
    ...(answer.warnings ?? []).map((warning) => notice(warning, "warn")),
    answer.left_in_place &&
      notice(`Left in place in the scrubbed rows: ${answer.left_in_place.join(", ")}`, "warn"),
    missing.length > 0 &&
      notice(`No row exists for ${count(missing.length, "target")}, in ${missingFrom.join(", ")}.`, "warn"),
    answer.cost !== null &&
      figures([
        [
          "Cost",
          number(answer.cost),
          `${answer.optimal ? "the cheapest" : "not proven cheapest"}, by ${answer.solver}`,
        ],
        [
          "Erased",
          count(having("null", "replace", "redact", "reassign"), "cell"),
          `and ${count(having("delete_row"), "whole row")}`,
        ],
        ["Rebuilt", number(having("rebuild")), "derived cells and views"],
        ["Left alone", number(answer.older), "dependent cells that are older"],
      ]),
    isLarge && card("Steps by table", ...groupedSteps(answer.steps)),
    graph && card("Hypergraph", graph),
    !isLarge && answer.steps.length > 0 && card("Steps", ...stepTable(answer.steps)),
    answer.deferred && deferredCard(answer.deferred),
  ];
}

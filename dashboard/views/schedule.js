import { call } from "../api.js";
import { card, choice, field, figures, html, notice, region, table } from "../dom.js";
import { number, spotList, when } from "../format.js";

/** Working the schedule out reads the database, so it is not done at every poll. */
const POLLS_BETWEEN = 10;

/** @returns {View} */
export function schedule() {
  const within = choice("within", [
    ["1d", "a day"],
    ["7d", "a week"],
    ["30d", "30 days"],
    ["1y", "a year"],
  ]);
  const content = region((/** @type {Outlook} */ outlook) => [
    outlook.truncated && notice("These figures cover only the first that are due; more will follow.", "warn"),
    figures([
      ["Expiries", number(outlook.expiries), "cells and rows"],
      ["Rebuilds", number(outlook.rebuilds), "derived cells and views"],
      ["Rebuilds saved", number(outlook.rebuilds_saved), "by lining expiries up"],
    ]),
    card(
      "Coming up",
      table(
        ["When", "Erases", "Rebuilds"],
        outlook.rounds.map((round) => [
          when(round.at),
          spotList(round.erases, round.expiries),
          spotList(round.rebuilt, round.rebuilds),
        ]),
        "Nothing expires or is rebuilt in this time.",
      ),
    ),
  ]);
  const load = async () => content.update(await call(`schedule?within=${within.value}`));
  within.addEventListener("change", load);
  let polls = 0;
  return {
    title: "Schedule",
    lead: "Expiries and rebuilds that are coming, if nothing else is written.",
    content: [html("div", { class: "fields" }, field("Look ahead", within)), content.element],
    async refresh() {
      if (polls++ % POLLS_BETWEEN === 0) await load();
    },
  };
}

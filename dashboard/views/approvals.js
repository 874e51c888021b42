import { call } from "../api.js";
import { card, html, region, table } from "../dom.js";
import { askedBy, spotList, when } from "../format.js";

/** @returns {View} */
export function approvals() {
  const row = (/** @type {Answer} */ answer) => [
    spotList(answer.targets, answer.targets.length + (answer.more_targets ?? 0)),
    askedBy(answer),
    answer.reason,
    when(answer.created_at),
    html("a", { href: `#/requests/${answer.id}` }, "Review"),
  ];
  const list = region((/** @type {{requests: Answer[], next: number | null}} */ { requests, next }) => [
    card(
      "",
      table(["Targets", "Asked by", "Why", "Filed", ""], requests.map(row), "Nothing awaits approval."),
      next !== null && html("small", {}, "Older ones appear as these are dealt with."),
    ),
  ]);
  return {
    title: "Approvals",
    lead: "Large plans wait here for someone other than who asked.",
    content: [list.element],
    refresh: async () => list.update(await call("requests?awaiting=approval&brief=true&limit=200")),
  };
}

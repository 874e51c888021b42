import { call } from "../api.js";
import { chart } from "../chart.js";
import { badge, card, figures, html, notice, region, table } from "../dom.js";
import { bytes, number, when } from "../format.js";
import { requestTable } from "./requests.js";

/**
 * A running total as a rate per second.
 * @param {Sample[]} samples
 * @param {"changes" | "cells_erased"} total
 * @returns {[number, number][]}
 */
function rate(samples, total) {
  return samples.slice(1).map((sample, index) => {
    const before = samples[index] ?? sample;
    return [sample.time, (1000 * (sample[total] - before[total])) / Math.max(1, sample.time - before.time)];
  });
}

/** @param {Member} member */
function memberRow({ name, leader, running, ready, index, lag }) {
  const standby = index === "imprecise" ? "standby, needs a better index" : "standby";
  const role = leader ? "leader" : ready ? standby : "joining";
  return [
    name,
    running ? badge(ready ? "done" : "pending", role) : badge("failed", "not running"),
    `${bytes(lag.bytes)}, ${number(lag.seconds)} s`,
  ];
}

/** @returns {View} */
export function overview() {
  const health = region((/** @type {Status} */ { queue, slot, lag, snapshot, purge, ...status }) => [
    ...status.problems.map((problem) => notice(problem)),
    status.waiting_for && notice(`Waiting for ${status.waiting_for}`, "warn"),
    purge.pending?.reason && notice(`A purge is ${purge.pending.reason}`, "warn"),
    Boolean(queue.awaiting_approval) &&
      html("a", { href: "#/approvals" }, notice(`Awaiting approval: ${queue.awaiting_approval}`, "warn")),
    snapshot &&
      notice(
        `Reading the tables: ${number(snapshot.rows)} rows, about ${number(snapshot.progress * 100)}%`,
        "warn",
      ),
    figures([
      ["Lag", bytes(lag.bytes), `${number(lag.seconds)} s behind, at ${status.positions.indexed}`],
      [
        "Pending",
        number(queue.pending ?? 0),
        queue.next_deadline ? html("span", {}, "next due ", when(queue.next_deadline)) : "nothing is waiting",
      ],
      ["Deferred", number(queue.deferred ?? 0), "follow-ups that wait for keep_until"],
      [
        "Need attention",
        number((queue.blocked ?? 0) + (queue.failed ?? 0)),
        `${queue.blocked ?? 0} blocked, ${queue.failed ?? 0} failed`,
      ],
      [
        "Oldest unpurged",
        purge.oldest_unpurged ? when(purge.oldest_unpurged) : "none",
        purge.pending ? "a purge is under way" : `[purge] level is ${purge.level ?? "off"}`,
      ],
      ["Log retained", bytes(slot.retained_bytes), `slot is ${slot.status}`],
      ["Index", bytes(status.index_bytes), `fed by ${status.source}`],
    ]),
    status.members.length > 0 &&
      card("Members", table(["Name", "State", "Lag"], status.members.map(memberRow), "")),
  ]);
  const charts = region((/** @type {Sample[]} */ samples) => [
    html(
      "div",
      { class: "charts" },
      chart("Changes per second", rate(samples, "changes"), number),
      chart(
        "Lag",
        samples.map((sample) => [sample.time, sample.lag_bytes]),
        bytes,
      ),
      chart("Cells erased per second", rate(samples, "cells_erased"), number),
    ),
  ]);
  const latest = region((/** @type {Answer[]} */ answers) => [
    card("Latest requests", requestTable(answers)),
  ]);
  return {
    title: "Overview",
    lead: "How closely p2e2 follows the database, and what it is erasing.",
    content: [health.element, charts.element, latest.element],
    async refresh(status) {
      health.update(status);
      charts.update((await call("history")).samples);
      latest.update((await call("requests?brief=true&limit=6")).requests);
    },
  };
}

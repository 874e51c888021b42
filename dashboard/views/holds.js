import { call, may } from "../api.js";
import { action, badge, card, field, html, region, table } from "../dom.js";
import { spotList, when } from "../format.js";
import { picker } from "../picker.js";

/** @returns {Promise<View>} */
export async function holds() {
  const wanted = picker(await call("schema"), [
    ["*row", "the row"],
    ["*subject", "the row and all that it owns"],
  ]);
  const reason = html("input", { name: "reason", required: "", maxlength: 500, autocomplete: "off" });
  const errors = html("div");
  const refresh = async () => list.update((await call("holds")).holds);
  const release = async (/** @type {Hold} */ hold) => {
    if (!confirm("Release this hold? Requests that it blocks will then erase.")) return;
    await call(`holds/${hold.id}`, "DELETE");
    await refresh();
  };
  const row = (/** @type {Hold} */ hold) => [
    spotList([hold]),
    hold.lost_in ? badge("blocked", `${hold.scope}, lost`) : badge("kept", hold.scope),
    hold.reason,
    html("span", {}, when(hold.created_at), hold.signed_in_as && ` by ${hold.signed_in_as}`),
    may("hold") && action("Release", "quiet", errors, () => release(hold)),
  ];
  const list = region((/** @type {Hold[]} */ all) => [
    card("In force", table(["On", "Scope", "Reason", "Placed", ""], all.map(row), "Nothing is held.")),
  ]);
  const place = action("Place hold", "primary", errors, async () => {
    await call("holds", "POST", {
      targets: [wanted.target()],
      reason: reason.value,
      subject: wanted.what() === "*subject",
    });
    reason.value = "";
    await refresh();
  });
  return {
    title: "Legal holds",
    lead: "Plans go round what is held. A request that cannot waits, and runs on release.",
    content: [
      may("hold") && html("form", { class: "card fields" }, wanted.element, field("Reason", reason), place),
      errors,
      list.element,
    ],
    refresh,
  };
}

import { call, may, session } from "../api.js";
import { action, choice, field, html, show } from "../dom.js";
import { count, spotList } from "../format.js";
import { picker } from "../picker.js";
import { planDetails } from "../plan.js";

/** @returns {Promise<View>} */
export async function erase() {
  const wanted = picker(await call("schema"), [["*", "the row and all that it owns"]]);
  const age = choice("age", [
    ["", "the usual: earlier values for a row"],
    ["present", "of the present value only"],
    ["history", "of earlier values too"],
    ["any", "of any age"],
  ]);
  const [errors, result] = [html("div"), html("div", { class: "stack" })];
  /** @param {boolean} rehearse */
  const showPlan = async (rehearse) => {
    show(result);
    const history = ["present", "history"].includes(age.value) ? age.value === "history" : undefined;
    const body = { targets: [wanted.target()], history, ignore_age: age.value === "any" };
    /** @type {Answer} */
    const plan = await call("plans", "POST", { ...body, rehearse });
    const rehearsal = action("Rehearse", "quiet", errors, () => showPlan(true));
    rehearsal.title = "Run the erasure, with its triggers and constraints, and roll it back";
    const erase = action(`Erase: ${count(plan.steps.length, "step")}`, "danger", errors, async () => {
      /** @type {Answer} */
      const filed = await call("requests", "POST", {
        ...body,
        plan_digest: plan.digest,
        requested_by: session.caller.name === "token" ? "dashboard" : session.caller.name,
      });
      location.hash = `#/requests/${filed.id}`;
    });
    const promise = html(
      "small",
      {},
      plan.rehearsed && "The rehearsal ran to its end, and was rolled back. ",
      "Erasing cannot be undone. If the plan changes before it runs, nothing is erased.",
    );
    const found = spotList(plan.targets, plan.targets.length + (plan.more_targets ?? 0));
    const offer = may("request")
      ? [promise, rehearsal, erase]
      : [html("small", {}, "Erasing needs the role request.")];
    const verdict =
      plan.steps.length > 0 || plan.deferred ? [found, ...offer] : ["Nothing is left to erase."];
    show(
      result,
      plan.state === "planned" && html("section", { class: "card summary" }, ...verdict),
      ...planDetails(plan),
    );
  };
  const preview = action("Preview", "primary", errors, () => showPlan(false));
  const form = html("form", { class: "card fields" }, wanted.element, field("Dependent cells", age), preview);
  // A preview must never stand beside fields that say something else.
  form.addEventListener("input", () => show(result));
  return {
    title: "Erase",
    lead: "See what would go and why, then confirm exactly that.",
    content: [form, errors, result],
  };
}

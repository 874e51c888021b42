// The form fields that name a cell or a row.

import { choice, field, html, show } from "./dom.js";
import { shortTable } from "./format.js";

/**
 * @param {Schema} schema
 * @param {[string, string][]} wholes the choices besides a column; their values start with `*`
 * @param {boolean} [withColumns]
 */
export function picker(schema, wholes, withColumns = true) {
  const table = choice(
    "table",
    schema.tables.map(({ name }) => [name, shortTable(name)]),
  );
  const element = html("div", { class: "fields" });
  /** @type {HTMLInputElement[]} */
  let key = [];
  let what = choice("what", []);
  let findBy = choice("by", []);
  const value = html("input", { name: "value", required: "", autocomplete: "off" });
  const draw = () => {
    const chosen = schema.tables.find(({ name }) => name === table.value);
    const columns = (chosen?.columns ?? []).filter(({ action }) => withColumns && action !== "rebuild");
    columns.sort((a, b) => Number(a.action === "keep") - Number(b.action === "keep"));
    const option = (/** @type {{name: string, action: string}} */ { name, action }) =>
      /** @type {[string, string]} */ ([name, action === "keep" ? `${name} (kept)` : name]);
    key = (chosen?.key ?? []).map(() => html("input", { name: "key", required: "", autocomplete: "off" }));
    what = choice("what", [...columns.map(option), ...wholes]);
    const others = (chosen?.columns ?? []).filter(({ name }) => chosen?.key.join() !== name);
    findBy = choice("by", [
      ["", "its key"],
      ...others.map(({ name }) => /** @type {[string, string]} */ ([name, name])),
    ]);
    const naming = html("div", { class: "fields" });
    const drawNaming = () => {
      const keyFields = key.map((input, part) => field(`Key: ${chosen?.key[part]}`, input));
      show(naming, ...(findBy.value ? [field("Value, in any letter case", value)] : keyFields));
    };
    findBy.addEventListener("change", () => {
      // Who looks for an email address means the person, and not one cell.
      if (findBy.value && wholes[0]) what.value = wholes.at(-1)?.[0] ?? "";
      drawNaming();
    });
    drawNaming();
    show(element, field("Table", table), field("Find by", findBy), naming, field("What", what));
  };
  table.addEventListener("change", () => {
    draw();
    table.focus();
  });
  draw();
  const target = () => ({
    table: table.value,
    ...(findBy.value
      ? { match: { [findBy.value]: value.value.trim() }, ignore_case: true }
      : { key: key.map((input) => input.value) }),
    ...(what.value.startsWith("*") ? { row: true } : { column: what.value }),
  });
  return { element, target, what: () => what.value };
}

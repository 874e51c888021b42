// Signs in, routes between the views, and keeps the one on show up to date.

import { call, may, session } from "./api.js";
import { action, badge, field, html, messageOf, notice, show } from "./dom.js";
import { tickTimes } from "./format.js";
import { approvals } from "./views/approvals.js";
import { certificate } from "./views/certificate.js";
import { erase } from "./views/erase.js";
import { holds } from "./views/holds.js";
import { overview } from "./views/overview.js";
import { receipts } from "./views/receipts.js";
import { requests } from "./views/requests.js";
import { rules } from "./views/rules.js";
import { schedule } from "./views/schedule.js";
import { trace } from "./views/trace.js";

const POLL_MILLISECONDS = 1000;

/** @type {Record<string, (argument: string) => View | Promise<View>>} */
const VIEWS = { overview, requests, approvals, erase, trace, receipts, rules, schedule, holds, certificate };

/** The menu, with the roles that have a use for each entry. */
const MENU = {
  overview: ["read"],
  requests: ["read"],
  approvals: ["read", "approve"],
  erase: ["read", "request"],
  trace: ["request"],
  receipts: ["read"],
  rules: ["read"],
  schedule: ["read"],
  holds: ["read", "hold"],
};

/** Counts the pages shown, so that one that has been left stops polling. */
let visit = 0;

const brand = () =>
  html("div", { class: "brand" }, html("img", { src: "icon.svg", alt: "", width: 28, height: 28 }), "p2e2");

function signIn() {
  const token = html("input", {
    type: "password",
    name: "token",
    required: "",
    autocomplete: "current-password",
  });
  const errors = html("div");
  const submit = action("Sign in", "primary", errors, async () => {
    session.open(token.value.trim());
    session.caller = await call("me");
    route();
  });
  const hint = html(
    "small",
    {},
    "Use your own token, or [http] token in the configuration, or the file “token” in the state folder.",
  );
  show(
    document.body,
    html("form", { class: "card stack sign-in" }, brand(), field("Token", token), hint, errors, submit),
  );
  token.focus();
}

async function route() {
  const own = ++visit;
  if (!session.isOpen()) return signIn();
  if (session.caller.name === "") {
    try {
      session.caller = await call("me");
    } catch (error) {
      if (!session.isOpen()) return signIn();
      show(document.body, html("main", {}, notice(messageOf(error))));
      return void setTimeout(() => own === visit && route(), POLL_MILLISECONDS);
    }
  }
  const menu = Object.entries(MENU).flatMap(([name, roles]) => (may(...roles) ? [name] : []));
  const [wanted = "", argument = ""] = location.hash.replace(/^#\/?/, "").split("/");
  const name = Object.hasOwn(VIEWS, wanted) ? wanted : (menu[0] ?? "overview");
  const link = (/** @type {string} */ to) =>
    html("a", { href: `#/${to}`, "aria-current": to === name ? "page" : "false" }, to);
  const [health, errors, page] = [
    html("div", { class: "health" }),
    html("div"),
    html("div", { class: "stack" }),
  ];
  const signOut = action("Sign out", "quiet", errors, () => {
    session.close();
    history.replaceState(null, "", "#/");
    route();
  });
  show(
    document.body,
    html(
      "header",
      { class: "bar" },
      brand(),
      html("nav", {}, ...menu.map(link)),
      health,
      html("strong", { title: session.caller.roles.join(", ") }, session.caller.name),
      signOut,
    ),
    html("main", {}, errors, page),
  );

  /** @type {View | undefined} */
  let view;
  while (own === visit) {
    if (!session.isOpen()) return signIn();
    try {
      /** @type {Status} */
      const status = await call("status");
      show(
        health,
        html("small", {}, status.database),
        badge(status.ready ? "done" : "pending", status.state),
      );
      if (!view) {
        view = await (VIEWS[name] ?? overview)(argument);
        document.title = `${view.title} · p2e2`;
        show(
          page,
          html("header", {}, html("h1", {}, view.title), html("p", { class: "lead" }, view.lead)),
          ...view.content,
        );
      }
      await view.refresh?.(status);
      show(errors);
    } catch (error) {
      show(errors, notice(messageOf(error)));
    }
    tickTimes();
    do await new Promise((resume) => setTimeout(resume, POLL_MILLISECONDS));
    while (document.hidden && own === visit);
  }
}

addEventListener("hashchange", route);
route();

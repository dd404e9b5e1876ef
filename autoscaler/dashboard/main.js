// Polls the admin API, and keeps the list and the chosen service or split up to date.

import { charts } from "./chart.js";
import { byId, html, show } from "./dom.js";
import * as views from "./views.js";

/** @typedef {import("./views.js").Service | import("./views.js").Split} Item */

const [PERIOD_MS, PATIENCE_MS] = [1000, 5000];
const filter = /** @type {HTMLInputElement} */ (byId("filter"));

/** @type {Item[]} */
let items = [];
/**
 * A row is kept, so that focus and scrolling survive each update.
 * @type {Map<string, HTMLElement>}
 */
let rows = new Map();

/**
 * @template T
 * @param {string} route
 * @returns {Promise<T>}
 */
async function get(route) {
  const reply = await fetch(route, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!reply.ok) throw new Error(`${route} answers ${reply.status}`);
  return reply.json();
}

/** @type {(it: Item) => string} */
const link = (it) => `#${encodeURIComponent(it.name)}`;

/** Without a choice in the address, the first to be shown stays. */
function chosen() {
  const named = items.find((it) => link(it) === location.hash);
  const first = items.find((it) => "ready" in it && it.ready > 0) ?? items[0];
  if (!named && first) history.replaceState(null, "", link(first));
  return named ?? first;
}

function drawList() {
  const [list, current, wanted] = [byId("list"), chosen(), filter.value.trim().toLowerCase()];
  rows = new Map(items.map((it) => [it.name, rows.get(it.name) ?? html("a", { href: link(it) })]));
  show(list, [...rows.keys()], () => [...rows.values()]);
  for (const it of items) {
    const [row, state] = [/** @type {HTMLElement} */ (rows.get(it.name)), views.stateOf(it)];
    show(row, [state, views.gist(it)], () => views.row(it));
    row.hidden = !`${it.name} ${state}`.toLowerCase().includes(wanted);
    row.ariaCurrent = it === current ? "page" : null;
  }
  byId("no-match").hidden = !wanted || list.querySelector("a:not([hidden])") !== null;
}

async function drawDetail() {
  const it = chosen();
  const [name, service] = [encodeURIComponent(it?.name ?? ""), it && "ready" in it ? it : undefined];
  /** @type {[{decisions: import("./views.js").Decision[]} | undefined, import("./chart.js").Recent | undefined]} */
  const [explained, recent] = await Promise.all([it && get(`explain/${name}`), service && get(`recent/${name}`)]);
  if (it?.name !== chosen()?.name) return;
  const width = byId("summary").clientWidth;
  show(byId("summary"), it ?? null, () => (it ? views.summary(it) : [html("p", {}, "There are no services yet.")]));
  show(byId("charts"), [recent, width], () => (recent ? charts(recent, width) : []));
  show(byId("signals"), service?.signals ?? [], () => views.signals(service?.signals ?? []));
  show(byId("decisions"), explained ?? null, () => (explained ? views.decisions(explained.decisions) : []));
}

async function refresh() {
  let alarm;
  try {
    /** @type {import("./views.js").Status} */
    const status = await get("status");
    items = [...status.splits, ...status.services];
    show(byId("totals"), views.totals(status), () => [views.totals(status)]);
    drawList();
    await drawDetail();
    alarm = status.config_error && `The file was refused, and the last good one is in force: ${status.config_error}`;
  } catch {
    alarm = "Tidegate does not answer. These figures are old.";
  }
  show(byId("alarm"), alarm, () => [alarm]);
}

filter.addEventListener("input", drawList);
addEventListener("hashchange", refresh);
for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, PERIOD_MS));
}

// What the admin API answers, as elements.

import { figure, html } from "./dom.js";

/**
 * @typedef {{name: string, value: number | null, wants: number | null, error: string | null}} Signal
 * @typedef {{name: string, ready: number, desired: number, starting: number, stopping: number,
 *   in_flight: number, queued: number, panicking: boolean, activator_in_path: boolean,
 *   policy: string, signals: Signal[], error: string | null}} Service
 * @typedef {{name: string, weight: number, resting: number, enabled: boolean}} Backend
 * @typedef {{name: string, adaptive: boolean, backends: Backend[]}} Split
 * @typedef {{services: Service[], splits: Split[], config_error: string | null}} Status
 * @typedef {{time: string, text: string}} Decision
 * @typedef {import("./dom.js").Child} Child
 */

const DECISIONS_SHOWN = 30;

/** @type {(it: Service | Split) => string} */
export function stateOf(it) {
  if ("backends" in it) {
    return it.backends.some((backend) => !backend.enabled || backend.weight !== backend.resting) ? "shifted" : "at rest";
  }
  if (it.error) return "failing";
  if (it.panicking) return "panic";
  if (it.starting) return "starting";
  if (it.stopping) return "stopping";
  return it.ready ? "serving" : "at zero";
}

/** @type {(it: Service | Split) => string} */
export const gist = (it) =>
  "backends" in it ? it.backends.map((backend) => backend.weight).join(" : ") : `${it.ready} / ${it.desired}`;

/** @type {(it: Service | Split) => Child[]} */
export const row = (it) => [html("span", { class: "name" }, it.name), badge(it), html("span", { class: "gist" }, gist(it))];

/** @type {(status: Status) => string} */
export function totals({ services }) {
  /** @type {(field: "ready" | "in_flight" | "queued") => number} */
  const sum = (field) => services.reduce((total, service) => total + service[field], 0);
  /** @type {(count: number, noun: string) => string} */
  const counted = (count, noun) => `${figure(count)} ${noun}${count === 1 ? "" : "s"}`;
  const requests = [`${figure(sum("in_flight"))} in flight`, `${figure(sum("queued"))} queued`];
  return [counted(services.length, "service"), counted(sum("ready"), "replica"), ...requests].join(" · ");
}

/** @type {(it: Service | Split) => Child[]} */
export function summary(it) {
  /** @type {(note: string) => HTMLElement} */
  const heading = (note) => html("div", { class: "heading" }, html("h2", {}, it.name), badge(it), html("small", {}, note));
  if ("backends" in it) return [heading(it.adaptive ? "adaptive split" : "fixed split"), weights(it)];
  const counts = { Ready: it.ready, Desired: it.desired, "In flight": it.in_flight, Queued: it.queued };
  const tiles = Object.entries(counts).map(([name, count]) => html("div", {}, html("dt", {}, name), html("dd", {}, figure(count))));
  return [heading(`${it.policy} policy`), it.error && html("p", { class: "fault" }, it.error), html("dl", {}, ...tiles)];
}

/** @type {(all: Signal[]) => Child[]} */
export function signals(all) {
  const rows = all.map((it) => [it.name, figure(it.value), figure(it.wants), it.error ?? ""]);
  return all.length ? [html("h3", {}, "Signals"), table(["Signal", "Value", "Asks for", ""], rows)] : [];
}

/** @type {(all: Decision[]) => Child[]} */
export function decisions(all) {
  const items = all.slice(-DECISIONS_SHOWN).reverse().map(({ time, text }) => {
    const date = new Date(time);
    const isToday = date.toDateString() === new Date().toDateString();
    const shown = isToday ? date.toLocaleTimeString() : date.toLocaleString();
    return html("li", {}, html("time", { datetime: time }, shown), html("span", {}, ...withCode(text)));
  });
  return [html("h3", {}, "Recent decisions"), items.length ? html("ol", {}, ...items) : html("p", {}, "None yet.")];
}

/**
 * Messages put names in backticks.
 * @type {(text: string) => Child[]}
 */
const withCode = (text) => text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? html("code", {}, part) : part));

/** @type {(it: Service | Split) => HTMLElement} */
const badge = (it) => html("span", { class: "badge", "data-state": stateOf(it) }, stateOf(it));

/** @type {(split: Split) => HTMLElement} */
function weights({ backends }) {
  const max = backends.reduce((total, backend) => total + backend.weight, 0);
  const rows = backends.map(({ name, weight, resting, enabled }) => [
    name,
    figure(weight),
    figure(resting),
    enabled ? html("progress", { max, value: weight, "aria-label": "Share" }) : "disabled",
  ]);
  return table(["Backend", "Weight", "Resting", ""], rows);
}

/** @type {(header: string[], rows: Child[][]) => HTMLElement} */
function table(header, rows) {
  /** @type {(tag: string, cells: Child[]) => HTMLElement} */
  const line = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  return html("table", {}, line("th", header), ...rows.map((cells) => line("td", cells)));
}

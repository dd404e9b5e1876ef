// A service's last minutes as step charts. A point holds until the next, and no data is a gap.

import { figure, html, svg } from "./dom.js";

/**
 * @typedef {{time: number, load: number | null, desired: number, ready: number, queued: number,
 *   panicking: boolean, activator_in_path: boolean}} Point
 * @typedef {{from: number, to: number, signal: string, points: Point[]}} Recent
 * @typedef {"load" | "desired" | "ready" | "queued"} Series
 * @typedef {(time: number) => number} Scale
 */

const [LEFT, RIGHT, TOP, HEIGHT] = [56, 12, 8, 92];

/**
 * @param {Recent} recent
 * @param {number} width In pixels.
 * @returns {HTMLElement[]}
 */
export function charts(recent, width) {
  // A young service fills the width too.
  const age = recent.to - (recent.points[0]?.time ?? recent.to);
  const span = [120, 300].find((seconds) => age <= seconds) ?? recent.to - recent.from;
  const from = recent.to - span;
  const points = recent.points.filter((_, index) => (recent.points[index + 1]?.time ?? Infinity) > from);
  /** @type {Scale} */
  const x = (time) => Math.round(LEFT + (Math.max(time - from, 0) / span) * (width - LEFT - RIGHT));
  const view = { ...recent, from, points };
  return [
    chart(`Load (${recent.signal})`, ["load"], view, x, width),
    chart("Replicas", ["ready", "desired"], view, x, width),
    chart("Queue", ["queued"], view, x, width),
    path(view, x, width),
  ];
}

/** @type {(title: string, series: Series[], recent: Recent, x: Scale, width: number) => HTMLElement} */
function chart(title, series, recent, x, width) {
  const top = ceiling(Math.max(...recent.points.flatMap((point) => series.map((name) => point[name] ?? 0))));
  /** @type {Scale} */
  const y = (value) => +(TOP + HEIGHT * (1 - value / top)).toFixed(1);
  const grid = [0, top / 2, top].flatMap((value) => [
    svg("line", { class: "grid", x1: LEFT, x2: width - RIGHT, y1: y(value), y2: y(value) }),
    svg("text", { class: "end", x: LEFT - 8, y: y(value) + 4 }, value.toLocaleString("en", { notation: "compact" })),
  ]);
  const lines = series.flatMap((name) => {
    const steps = recent.points.flatMap(({ time, [name]: value }, index) => {
      const [from, to] = [x(time), x(recent.points[index + 1]?.time ?? recent.to)];
      const startsAnew = (recent.points[index - 1]?.[name] ?? null) === null;
      return value === null ? [] : [{ from, to, level: y(value), startsAnew }];
    });
    const line = steps.map((it) => `${it.startsAnew ? "M" : "L"}${it.from} ${it.level}H${it.to}`);
    const area = steps.map((it) => `M${it.from} ${y(0)}V${it.level}H${it.to}V${y(0)}Z`);
    return [
      svg("path", { class: `area ${name}`, d: area.join("") }),
      svg("path", { class: `line ${name}`, d: line.join("") }),
    ];
  });
  const panics = bands(recent, "panicking", x, TOP, HEIGHT);
  const keys = series.map((name) => key(name, `${name} ${figure(recent.points.at(-1)?.[name] ?? null)}`));
  return html(
    "figure",
    {},
    html("figcaption", {}, html("h3", {}, title), panics.length > 0 && key("panicking", "panic"), ...keys),
    svg("svg", { width, height: TOP + HEIGHT + 6, role: "img", "aria-label": title }, ...panics, ...grid, ...lines),
  );
}

/** @type {(recent: Recent, x: Scale, width: number) => HTMLElement} */
function path(recent, x, width) {
  const span = recent.to - recent.from;
  const step = (span > 120 ? 60 : 30) * (width < 600 || span > 300 ? 2 : 1);
  const ticks = Array.from({ length: Math.floor(span / step) + 1 }, (_, index) => {
    const ago = index * step;
    const label = ago === 0 ? "now" : ago % 60 ? `−${ago} s` : `−${ago / 60} min`;
    return svg("text", { class: ago === 0 ? "end" : "middle", x: x(recent.to - ago), y: 28 }, label);
  });
  const track = svg("rect", { class: "track", x: LEFT, width: width - LEFT - RIGHT, height: 10 });
  return html(
    "figure",
    {},
    html("figcaption", {}, html("h3", {}, "Path"), key("activator_in_path", "through the activator")),
    svg("svg", { width, height: 34, role: "img", "aria-label": "Path" }, track, ...bands(recent, "activator_in_path", x, 0, 10), ...ticks),
  );
}

/** @type {(recent: Recent, flag: "panicking" | "activator_in_path", x: Scale, y: number, height: number) => SVGElement[]} */
function bands(recent, flag, x, y, height) {
  const turns = recent.points.filter((point, index) => point[flag] !== recent.points[index - 1]?.[flag]);
  return turns.flatMap((point, index) => {
    const width = x(turns[index + 1]?.time ?? recent.to) - x(point.time);
    return point[flag] ? [svg("rect", { class: `band ${flag}`, x: x(point.time), y, width, height })] : [];
  });
}

/** @type {(kind: string, text: string) => HTMLElement} */
const key = (kind, text) => html("span", { class: `key ${kind}` }, text);

/**
 * A round number from `most` up, whose half is whole.
 * @param {number} most
 */
function ceiling(most) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(most, 2)));
  return Math.max(2, unit * ([1, 2, 4, 6, 8].find((factor) => factor * unit >= most) ?? 10));
}

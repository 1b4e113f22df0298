// A line chart in SVG. What it draws is described by one object:
//   x: {from, to, ticks(from, to, count), label(value)}
//   starts, step: each value holds from its start for `step`; `sloped` joins their middles instead
//   series: [{name, colour, values, low?, high?, dashed?}], where low and high give a band
//   limits: [{name, colour, value}]
//   shaded: [{kind, start, text}], for one step each; a kind is one of `SHADES`
//   least: the lowest top of the y axis; `logarithmic` for decades

import { fill, html, svg } from "./dom.js";

const LEFT = 44, RIGHT = 20, TOP = 8, BOTTOM = 20;
const SHORTEST_DRAG = 6;
const SHADES = { flagged: "Flagged, and left out", miswired: "Wiring in doubt" };
const short = (value) => `${+value.toPrecision(value < 1000 ? 3 : 6)}`;

export function roundTicks(from, to, count) {
  const decade = 10 ** Math.floor(Math.log10((to - from) / count));
  const step = [1, 2, 5, 10].map((each) => each * decade).find((each) => (to - from) / each <= count);
  const first = Math.ceil(from / step), length = Math.floor(to / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, k) => [(first + k) * step, short((first + k) * step)]);
}

/** From a value to a share of the height, and the ticks. Every value fits, so no peak is cut. */
function yAxis({ series, limits = [], least = 0, logarithmic }) {
  const all = series.flatMap((each) => [...each.values, ...(each.high ?? [])]).filter((v) => v != null);
  const most = Math.max(least, ...limits.map((each) => each.value), ...all) || 1;
  if (logarithmic) {
    const top = Math.ceil(Math.log10(most)), decades = logarithmic;
    const ticks = Array.from({ length: decades + 1 }, (_, k) => 10 ** (top - k));
    const share = (value) => Math.max(1 + (Math.log10(value) - top) / decades, 0);
    return [share, ticks.map((value) => [value, short(value)])];
  }
  const bottom = Math.min(0, ...all), top = 1.06 * most;
  return [(value) => (value - bottom) / (top - bottom), roundTicks(bottom, top, 5)];
}

/** The indexes of each unbroken stretch of values. */
function stretches({ starts, step }, values) {
  const found = [];
  values.forEach((value, k) => {
    if (value == null) return;
    const joins = values[k - 1] != null && starts[k] - starts[k - 1] < 1.5 * step;
    if (joins) found.at(-1).push(k);
    else found.push([k]);
  });
  return found;
}

export class Chart {
  #svg; #caption = html("figcaption"); #readout = html("output"); #cursor = svg("rect", { class: "cursor", y: TOP });
  #title; #height; #zoom; #shown; #dragFrom;

  /** `zoom` is called with the two ends of a drag. */
  constructor(title, height, zoom) {
    [this.#title, this.#height, this.#zoom] = [title, height, zoom];
    this.#svg = svg("svg", {
      height, role: "img", "aria-label": title, class: zoom ? "zoomable" : "",
      onpointerdown: (event) => this.#press(event),
      onpointermove: (event) => this.#point(event),
      onpointerup: (event) => this.#release(event),
      onpointercancel: () => this.#leave(),
      onpointerleave: (event) => event.pointerType === "mouse" && this.#leave(),
    });
    this.element = html("figure", {}, this.#caption, this.#svg, this.#readout);
    new ResizeObserver(() => this.#shown && this.draw(this.#shown)).observe(this.#svg);
  }

  get #width() { return this.#svg.clientWidth - LEFT - RIGHT; }

  #toPixel(value) {
    const { from, to } = this.#shown.x;
    return LEFT + this.#width * Math.min(Math.max((value - from) / (to - from), 0), 1);
  }

  #valueAt(event) {
    const { from, to } = this.#shown.x, pixel = event.clientX - this.#svg.getBoundingClientRect().left;
    return from + (to - from) * Math.min(Math.max((pixel - LEFT) / this.#width, 0), 1);
  }

  draw(shown) {
    this.#shown = shown;
    const { x, starts, step, series, limits = [], shaded = [] } = shown;
    const kinds = Object.keys(SHADES).filter((kind) => shaded.some((each) => each.kind === kind));
    fill(
      this.#caption, html("b", {}, this.#title),
      series.map((each) => html(`span.${each.colour}`, {}, each.name)),
      kinds.map((kind) => html(`span.${kind}`, {}, SHADES[kind])),
    );
    if (this.#width <= 0) return;
    const [share, yTicks] = yAxis(shown), floor = this.#height - BOTTOM, right = LEFT + this.#width;
    const X = (value) => this.#toPixel(value).toFixed(1), Y = (value) => (floor - (floor - TOP) * share(value)).toFixed(1);
    const corners = (indexes, values) => indexes.flatMap((k) => {
      const left = this.#toPixel(starts[k]), y = Y(values[k]);
      if (shown.sloped && indexes.length > 1) return `${X(starts[k] + step / 2)},${y}`;
      // A value that stands alone is at least two pixels wide.
      const end = Math.max(this.#toPixel(starts[k] + step), indexes.length > 1 ? 0 : left + 2);
      return [`${left.toFixed(1)},${y}`, `${end.toFixed(1)},${y}`];
    });
    const line = (values) => stretches(shown, values).map((each) => `M${corners(each, values).join(" ")}`).join("");
    const band = ({ low, high }) => stretches(shown, high.map((value, k) => low[k] == null ? null : value))
      .map((each) => `M${[...corners(each, high), ...corners(each, low).reverse()].join(" ")}Z`).join("");
    const shade = ({ start }) => {
      const width = Math.max(X(start + step) - X(start), 1.5);
      return `M${X(start)},${TOP}h${width}V${floor}h${-width}Z`;
    };
    const xTicks = x.ticks(x.from, x.to, Math.max(this.#width / 75, 2));
    const grid = [...yTicks.map(([at]) => `M${LEFT},${Y(at)}H${right}`), ...xTicks.map(([at]) => `M${X(at)},${TOP}V${floor}`)];
    fill(
      this.#svg,
      kinds.map((kind) => svg("path", { class: kind, d: shaded.filter((each) => each.kind === kind).map(shade).join("") })),
      svg("path", { class: "grid", d: grid.join("") }),
      yTicks.map(([at, text]) => svg("text", { x: LEFT - 6, y: +Y(at) + 4, "text-anchor": "end" }, text)),
      xTicks.map(([at, text]) => svg("text", { x: X(at), y: floor + 15, "text-anchor": "middle" }, text)),
      [...series].reverse().map((each) => [
        each.low && each.high && svg("path", { class: `band ${each.colour}`, d: band(each) }),
        svg("path", { class: `${each.colour} ${each.dashed ? "dashed" : "line"}`, d: line(each.values) }),
      ]),
      limits.map(({ name, colour, value }, k) => [
        svg("path", { class: `limit ${colour}`, d: `M${LEFT},${Y(value)}H${right}` }),
        svg(
          "text", { class: `named ${colour}`, x: k ? right - 2 : LEFT + 4, y: Y(value) - 4, "text-anchor": k ? "end" : "start" },
          `${name} ${value}`,
        ),
      ]),
      !starts.length && svg("text", { x: LEFT + this.#width / 2, y: floor / 2, "text-anchor": "middle" }, "Nothing in this period"),
      this.#cursor,
    );
  }

  #mark(a, b) {
    const [left, right] = [this.#toPixel(a), this.#toPixel(b)].sort((p, q) => p - q);
    const size = { x: left, width: Math.max(right - left, 1), height: this.#height - TOP - BOTTOM };
    for (const [name, value] of Object.entries(size)) this.#cursor.setAttribute(name, value);
  }

  #press(event) {
    if (!this.#shown || event.button) return;
    this.#point(event);
    if (!this.#zoom) return;
    this.#dragFrom = this.#valueAt(event);
    this.#svg.setPointerCapture(event.pointerId);
  }

  #point(event) {
    if (!this.#shown) return;
    const { x, starts, step, series, shaded = [] } = this.#shown, at = this.#valueAt(event);
    const k = starts.findIndex((start) => start <= at && at < start + step);
    if (this.#dragFrom != null) this.#mark(this.#dragFrom, at);
    else this.#mark(starts[k] ?? at, starts[k] + step || at);
    const values = series.filter((each) => each.values[k] != null).map((each) => `${each.name} ${short(each.values[k])}`);
    const flags = shaded.filter((each) => each.start === starts[k]).map((each) => each.text);
    this.#readout.textContent = k < 0 ? "" : `${x.label(starts[k])}: ${[...values, ...flags].join(" · ")}`;
  }

  #release(event) {
    if (this.#dragFrom == null) return;
    const ends = [this.#dragFrom, this.#valueAt(event)].sort((p, q) => p - q);
    this.#dragFrom = null;
    if (this.#toPixel(ends[1]) - this.#toPixel(ends[0]) < SHORTEST_DRAG) return;
    this.#leave();
    this.#zoom(...ends);
  }

  #leave() {
    this.#dragFrom = null;
    this.#cursor.setAttribute("width", 0);
    this.#readout.textContent = "";
  }
}

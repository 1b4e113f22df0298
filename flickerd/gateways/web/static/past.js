// One point's past, for a period that the user chooses: trends, events and downloads.

import { get, onChange, request } from "./api.js";
import { version } from "./card.js";
import { Chart } from "./chart.js";
import { fill, html, table, update } from "./dom.js";
import { DAY, HOUR, fromInput, iso, lasting, seconds, stamp, timeTicks, toInput } from "./time.js";
import { counted, number, phaseName, words } from "./words.js";

const TICK = 600, LONGEST = 400 * DAY, DOWNLOAD_MS = 900_000;
const SPANS = { Hour: HOUR, Day: DAY, Week: 7 * DAY, Month: 30 * DAY, Year: 365 * DAY };

/** The controls that choose a period. It follows the present until the user moves it. */
function periodControls(changed) {
  let span = DAY, end = null, now = 0;
  const period = () => {
    const to = end ?? Math.ceil(now / TICK) * TICK;
    return [to - span, to];
  };
  const move = (from, to) => {
    if (!(from < to)) return;
    const last = Math.ceil(to / TICK) * TICK;
    span = Math.min(Math.max(last - Math.floor(from / TICK) * TICK, HOUR), LONGEST);
    end = last >= now && last < now + span ? null : last;
    changed();
  };
  const scale = (a, b) => () => move(period()[0] + a * span, period()[1] + b * span);
  const button = (text, label, onclick) => html("button", { title: label, "aria-label": label, onclick }, text);
  const presets = Object.entries(SPANS).map(([text, each]) => button(text, `The last ${text.toLowerCase()}`, () => {
    [span, end] = [each, null];
    changed();
  }));
  const refusal = html("span.problem", { role: "status" });
  const typed = () => {
    const [from, to] = inputs.map((input) => input.validity.valid ? fromInput(input.value) : NaN);
    const fits = from < to && to - from <= LONGEST;
    fill(refusal, !fits && `The end must be after the start, by ${LONGEST / DAY} days at most. The period is unchanged.`);
    if (!fits) return;
    [span, end] = [to - from, to];
    changed();
  };
  const inputs = [0, 1].map(() => html("input", { type: "datetime-local", required: "", min: "1971-01-01T00:00", max: "2199-01-01T00:00", onchange: typed }));
  return {
    elements: [
      html("span", {}, presets),
      html(
        "span", {}, button("‹", "Earlier", scale(-1, -1)), button("−", "Zoom out", scale(-0.5, 0.5)),
        button("+", "Zoom in", scale(0.25, -0.25)), button("›", "Later", scale(1, 1)),
      ),
      html("label", {}, "From ", inputs[0]), html("label", {}, "to ", inputs[1]), refusal,
    ],
    move,
    at(time) {
      now = time;
      presets.forEach((each, k) => each.setAttribute("aria-pressed", end === null && span === Object.values(SPANS)[k]));
      // What is being typed is left alone.
      if (!inputs.includes(document.activeElement)) {
        inputs.forEach((input, k) => { input.value = toInput(period()[k]); });
        fill(refusal);
      }
      return period();
    },
  };
}

function severities({ highest, lowest }, term) {
  return [
    { name: term, colour: "total", values: highest.pst, low: lowest.pst, high: highest.pst },
    { name: "This load's own", colour: "own", values: highest.emission, low: highest.emission_low, high: highest.emission_high },
    { name: "Own, on the agreed supply", colour: "reference", values: highest.emission_reference },
    { name: "Everyone else", colour: "others", values: highest.background },
  ];
}

function impedances({ highest, lowest }) {
  const part = (name, colour, field) => ({ name, colour, values: highest[field], low: lowest[field], high: highest[field] });
  return [part("X", "total", "x_ohm"), part("R", "others", "r_ohm")];
}

function drawTrend(chart, [from, to], trend, series, limits = []) {
  const flagged = trend.flagged.map(({ start_s, flags, pst }) => ({
    kind: "flagged", start: start_s, text: `left out for ${flags.map(words).join(", ")}${pst == null ? "" : `, at up to ${number(pst)}`}`,
  }));
  const miswired = trend.miswired_s.map((start) => ({ kind: "miswired", start, text: words("wiring") }));
  chart.draw({
    x: { from, to, ticks: timeTicks, label: stamp }, starts: trend.start_s, step: trend.step_s, shaded: [...flagged, ...miswired],
    series: series.filter((each) => each.values), limits: limits.filter((each) => each.value),
  });
}

const unreadable = (count) => count > 0 && html("span.problem", {}, ` ${counted(count, "stored record")} could not be read.`);

function eventList({ counts, records, damaged }) {
  if (!records.length) return html("p.note", {}, "None began in this period.", unreadable(damaged));
  const rows = records.map((event) => [
    stamp(seconds(event.start), 19), `${words(event.kind)}${event.count > 1 ? ` ×${event.count}` : ""}`,
    event.duration_s == null ? "" : lasting(event.duration_s), event.message,
  ]);
  const totals = Object.entries(counts).filter(([, count]) => count).map(([kind, count]) => `${words(kind)} (${count})`);
  return [
    html("p.note", {}, totals.length > 0 && `Began in this period: ${totals.join(", ")}. `, "The table has the newest few of each kind.", unreadable(damaged)),
    table("events", ["Time", "Kind", "Lasted", ""], rows),
  ];
}

function downloadButton(text, route, parameters, note) {
  async function download({ target }) {
    target.disabled = true;
    fill(note, "Making it…");
    try {
      const response = await request(route, parameters(), DOWNLOAD_MS);
      const [, name] = /filename\*?=(?:utf-8'')?"?([^"]+)/.exec(response.headers.get("Content-Disposition"));
      const href = URL.createObjectURL(await response.blob());
      html("a", { href, download: decodeURIComponent(name) }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
      fill(note, html("span.warning", {}, decodeURIComponent(response.headers.get("Flickerd-Warnings") ?? "")));
    } catch (error) {
      fill(note, html("span.problem", {}, error.message));
    }
    target.disabled = false;
  }
  return html("button", { onclick: download }, text);
}

export function pastView(name) {
  let point, period;
  const controls = periodControls(refresh), phase = html("select", { "aria-label": "Phase", hidden: "", onchange: refresh });
  const [note, events, downloaded] = [html("p.note"), html("div"), html("p.note", { role: "status" })];
  const [pst, plt, impedance] = [["Ten minutes", 260], ["Two hours", 170], ["Measured supply impedance, Ω", 150]]
    .map(([title, height]) => new Chart(title, height, controls.move));
  const asked = ([from, to]) => ({ point: name, since: iso(from), until: iso(to) });
  const failed = (place) => (error) => update(place, html("span.problem", {}, error.message));

  const loadTrends = onChange(async ([times, chosen]) => {
    const steps = Math.min(Math.max(Math.round(pst.element.clientWidth / 2), 100), 2000);
    // A Plt that began before the period reaches into it.
    const [short, long] = await Promise.all([["flicker", 0], ["plt", 2 * HOUR - TICK]].map(([topic, before]) => {
      const from = Math.max(times[0] - before, times[1] - LONGEST);
      return get("trend", { ...asked([from, times[1]]), topic, steps, phase: chosen });
    }));
    for (const [chart, trend, term] of [[pst, short, "pst"], [plt, long, "plt"]]) {
      drawTrend(chart, times, trend, severities(trend, term === "pst" ? "Pst" : "Plt"), [
        { name: "Limit", colour: "total", value: point.limits[term] },
        { name: "Allocation", colour: trend.highest.emission_reference ? "reference" : "own", value: point.limits[`emission_${term}`] },
      ]);
    }
    impedance.element.hidden = !short.highest.x_ohm;
    drawTrend(impedance, times, short, impedances(short));
    fill(
      note, "Drag across a chart to zoom. The band around this load's own flicker is its bounds.",
      short.step_s > TICK && ` Each step shows the highest value of ${lasting(short.step_s)}, and the grey band reaches down to the lowest.`,
      unreadable(short.damaged + long.damaged),
    );
  }, (error) => {
    for (const chart of [pst, plt, impedance]) drawTrend(chart, period, { flagged: [], miswired_s: [], start_s: [] }, []);
    failed(note)(error);
  });
  const loadEvents = onChange(async ([times]) => update(events, eventList(await get("events", asked(times)))), failed(events));

  function refresh() {
    if (!point) return;
    period = controls.at(point.now_s);
    loadTrends([period, phase.value, version(point)]);
    loadEvents([period, point.last_seq?.event]);
  }

  const download = (text, route, topics) => downloadButton(text, route, () => ({ ...asked(period), topics }), downloaded);
  return {
    trends: html(
      "section.wide.trends", {}, html("h2", {}, "Trends"), html("div.controls", {}, controls.elements, phase),
      pst.element, plt.element, impedance.element, note,
      html(
        "div.controls", {}, "Download this period:", download("Report", "report"),
        download("Intervals, CSV", "csv", "flicker,plt"), download("Events, CSV", "csv", "event"),
      ),
      downloaded,
    ),
    events: html("section.wide", {}, html("h2", {}, "Events"), events),
    show(latest) {
      point = latest;
      const worst = point.worst?.phase, phases = !worst ? [] : worst.length > 1 ? ["ab", "bc", "ca"] : ["a", "b", "c"];
      phase.hidden = !phases.length;
      if (phase.options[1]?.value !== phases[0]) {
        fill(phase, html("option", { value: "" }, "Worst phase"), phases.map((value) => html("option", { value }, `Phase ${phaseName(value)}`)));
        phase.value = "";
      }
      refresh();
    },
  };
}

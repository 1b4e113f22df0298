// What one point is doing now: its levels, its Pinst, its last results and its spectrum.

import { get, onChange } from "./api.js";
import { Chart, roundTicks } from "./chart.js";
import { html, table, update } from "./dom.js";
import { seconds, stamp, timeTicks } from "./time.js";
import { bounds, number, phaseName, remarks, withUnit, words } from "./words.js";

const TRACE_S = 300;
const COLOURS = ["total", "own", "others"];

function levels(live) {
  if (!live.length) return html("p.problem", {}, "No live values are arriving.");
  const z = live[0].thevenin, phases = live.slice(0, 3);
  const rows = Object.entries({
    "Voltage": (r) => withUnit(r.v2_rms, "V"), "Current": (r) => withUnit(r.i_rms, "A"),
    "P": (r) => withUnit(r.p_w, "W"), "Q": (r) => withUnit(r.q_var, "var"),
    "Frequency, Hz": (r) => number(r.frequency_hz, 3), "Pinst": (r) => number(r.pinst), "Pst so far": (r) => number(r.pst),
  }).map(([label, show]) => [label, ...phases.map(show)]);
  const within = z?.uncertainty_pct == null ? "" : ` ± ${number(z.uncertainty_pct, 1)} %`;
  const ohms = z?.r_ohm == null ? "not known yet" : `${z.r_ohm.toPrecision(3)} + j${z.x_ohm.toPrecision(3)} Ω${within}, ${z.state}`;
  return [
    table("levels", ["", ...phases.map((r) => phaseName(r.phase))], rows),
    z && html("p.note", {}, `Supply impedance: ${ohms}`),
  ];
}

function results(present) {
  return [["flicker", "Pst"], ["plt", "Plt"]].map(([topic, term]) => {
    const { records, current } = present[topic], phases = records.filter((r) => r.phase !== "positive");
    if (!phases.length) return null;
    const rows = phases.map((r) => [
      phaseName(r.phase), number(r.pst), `${number(r.emission)} ${bounds(r.emission_low, r.emission_high)}`,
      number(r.background), number(r.tfl), number(r.dfl),
    ]);
    const flags = phases[0].left_out.length ? `; flagged: ${phases[0].left_out.map(words).join(", ")}` : "";
    const cautions = [...new Set(phases.flatMap((r) => r.cautions))];
    return html(
      current ? "div" : "div.old", {},
      html("p.note", {}, `${term} to ${stamp(seconds(phases[0].end))}${current ? "" : ", which is old"}${flags}`, remarks({ ...phases[0], cautions })),
      table("results", ["", term, "Emission", "Background", "TFL", "DFL"], rows),
    );
  });
}

export function presentView(name) {
  const [now, last] = [html("div"), html("div")], chart = new Chart("Pinst, the highest of each second", 150);
  return {
    now: html("section", {}, html("h2", {}, "Now"), now, chart.element),
    last,
    async show(point) {
      const present = await get("point", { point: name }, 5000), { end_s, phases } = present.pinst;
      update(now, levels(present.live));
      update(last, results(present));
      chart.element.classList.toggle("old", !present.live.length);
      const to = Math.max(point.now_s, end_s.at(-1) ?? 0), first = end_s.findIndex((s) => s > to - TRACE_S);
      const recent = (values) => first < 0 ? [] : values.slice(first);
      chart.draw({
        x: { from: to - TRACE_S, to, ticks: timeTicks, label: (s) => stamp(s + 1, 19) },
        starts: recent(end_s).map((s) => s - 1), step: 1, sloped: true, least: 1,
        series: (phases[0] ?? []).map((_, k) => ({
          name: phaseName(present.live[k]?.phase) || "Pinst", colour: COLOURS[k], values: recent(phases).map((each) => each[k]),
        })),
      });
    },
  };
}

export function spectrumView(name) {
  const note = html("p.note"), envelope = new Chart("Fluctuation of the voltage, ΔV/V in %", 190);
  const groups = new Chart("Interharmonics, volts in each 5 Hz", 190);
  const element = html("section.wide", { hidden: "" }, html("h2", {}, "Spectrum"), note, envelope.element, groups.element);

  function draw(chart, records, valuesOf, first, step, more = []) {
    const length = valuesOf(records[0])?.length;
    chart.element.hidden = !length;
    if (!length) return;
    const series = records.map((r, k) => ({ name: phaseName(r.phase) || "Measured", colour: COLOURS[k], values: valuesOf(r) ?? [] }));
    chart.draw({
      x: { from: 0, to: first + length * step, ticks: roundTicks, label: (hz) => `${hz + step / 2} Hz` },
      starts: Array.from({ length }, (_, k) => first + (k - 0.5) * step), step, sloped: true,
      series: [...series, ...more], logarithmic: more.length ? 4 : 6,
    });
  }

  const load = onChange(async () => {
    const { records, current } = await get("spectrum", { point: name }), [first] = records;
    element.hidden = !(first?.envelope || first?.components);
    if (element.hidden) return;
    element.classList.toggle("old", !current);
    const tone = first.dominant_hz == null ? "" : ` The largest single tone is at ${number(first.dominant_hz)} Hz.`;
    const flags = first.flags.length ? ` It is flagged: ${first.flags.map(words).join(", ")}.` : "";
    note.textContent = `Of the interval to ${stamp(seconds(first.end))}, against frequency in Hz.${tone}${flags}`;
    if (first.envelope) note.append(" A broad spectrum can lie under the dashed curve everywhere, and still be seen.");
    const { band_hz, threshold_pct } = first.envelope ?? {};
    const visible = { name: "A single tone is just visible", colour: "reference", dashed: true, values: threshold_pct };
    draw(envelope, records, (r) => r.envelope?.dv_pct, band_hz, band_hz, [visible]);
    draw(groups, records, (r) => r.components, 0, 5);
  }, (error) => { note.textContent = error.message; });
  return { element, show: (point) => load([point.last_seq?.spectrum, point.spectrum_current]) };
}

// One point at a glance: its state, its last interval and its standing this week.

import { get, onChange } from "./api.js";
import { html, table, update } from "./dom.js";
import { lasting, seconds, stamp, timeOfDay } from "./time.js";
import { against, bounds, counted, number, phaseName, remarks, words } from "./words.js";

const RESULTS = { exceeds: "over", undecided: "undecided", within: "within" };

/** Changes whenever the point has a new stored result, or other limits. */
export const version = (point) => [point.last_seq?.flicker, point.last_seq?.plt, point.worst?.end, point.limits, point.warnings];

function interval(point) {
  const { worst } = point;
  if (!worst) return html("p.note", {}, "No interval has ended yet.");
  const figure = (name, value, below) => html("div", {}, html("span", {}, name), html("b", {}, number(value)), html("span", {}, below));
  const [start, end] = [seconds(worst.start), seconds(worst.end)];
  const phase = worst.phase ? `, worst phase ${phaseName(worst.phase)}` : "";
  const age = point.state && point.now_s > end ? `: it ended ${lasting(Math.floor((point.now_s - end) / 60) * 60)} ago` : "";
  return html(
    point.current ? "div" : "div.old", {},
    html(
      "div.big", {}, figure("Pst", worst.pst),
      figure("This load's own", worst.emission, bounds(worst.emission_low, worst.emission_high)),
      figure("Everyone else", worst.background),
    ),
    html("p.note", {}, `${stamp(start)} to ${timeOfDay(end)}${phase}`, remarks(worst)),
    !point.current && html("p.problem", {}, `This result is old${age}.`),
    worst.left_out.length > 0 && html("p.warning", {}, `Flagged, so no part of any statistic: ${worst.left_out.map(words).join(", ")}.`),
  );
}

function week({ since_s, valid_intervals, checks, damaged }, limits) {
  const heading = `Week from Monday ${stamp(since_s, 10)}, so far: ${counted(valid_intervals, "valid interval")}.`;
  // The 99 % level follows the 95 % one, and is shown only where it is the worse.
  const isWorse = (check, before) => !["within", null].includes(check.result) && ![check.result, "exceeds"].includes(before.result);
  const rows = checks.filter((check, k) => check.percent === 95 || isWorse(check, checks[k - 1])).map((check) => [
    `${check.scope === "own" ? "Own" : "All"} ${check.term} ${check.percent} % ${phaseName(check.phase)}`,
    `${check.result ? against(check.value, check.limit) : "–"} ${check.low < check.high ? bounds(check.low, check.high) : ""}`,
    `${check.limit}`,
    html(`b.${check.indicative ? "" : check.result ?? ""}`, {}, RESULTS[check.result] ?? "no data", check.indicative && ", in doubt"),
  ]);
  return [
    html("p.note", {}, heading, !Object.values(limits).some(Boolean) && " No limit is set."),
    rows.length > 0 && table("standing", ["", "Level", "Limit", ""], rows),
    checks.some((check) => check.referenced) && html("p.note", {}, "Own levels here are for the agreed supply impedance."),
    damaged > 0 && html("p.problem", {}, `${counted(damaged, "stored record")} could not be read.`),
  ];
}

/** `heading` is the element that names it. */
export function card(name, heading) {
  const [state, now, standing] = [html("span"), html("div"), html("div")];
  const judge = onChange(
    async ([, , , limits]) => update(standing, week(await get("standing", { point: name }), limits)),
    (error) => update(standing, html("p.problem", {}, error.message)),
  );
  return {
    element: html("section.card", {}, html("div.heading", {}, heading, state), now, standing),
    show(point) {
      state.className = `state ${point.state ?? "down"}`;
      state.textContent = point.state ?? "no contact";
      update(
        now, point.reason && html("p.problem", {}, point.reason), interval(point),
        point.warnings.map((warning) => html("p.warning", {}, warning)),
      );
      // The hour is there so that a new week shows without a new result.
      judge([...version(point), point.state && Math.floor(point.now_s / 3600)]);
    },
  };
}

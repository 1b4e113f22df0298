// How numbers, flags and results are written.

const WORDS = {
  clock: "clock stepped", partial: "incomplete",
  impedance_unsettled: "impedance unsettled", fast_fluctuation: "too fast for TFL and DFL",
  wiring: "wiring in doubt", limit: "over a limit",
};

export const words = (name) => WORDS[name] ?? name.replaceAll("_", " ");
export const number = (value, decimals = 2) => value == null ? "–" : value.toFixed(value < 1000 ? decimals : 0);
export const phaseName = (phase) => phase === "positive" ? "Positive" : (phase ?? "").toUpperCase();
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** Rounded outward. */
export function bounds(low, high) {
  if (low == null || high == null) return "";
  return `(${number(Math.floor(low * 100 + 1e-7) / 100)}–${number(Math.ceil(high * 100 - 1e-7) / 100)})`;
}

/** With enough decimals to show on which side of the limit it lies. */
export function against(value, limit) {
  return number(value, [2, 3, 4, 5].find((n) => +value.toFixed(n) > limit === value > limit));
}

export function withUnit(value, unit) {
  if (value == null) return "–";
  const [size, prefix] = [[1e6, "M"], [1e3, "k"]].find(([each]) => Math.abs(value) >= each) ?? [1, ""];
  return `${(value / size).toPrecision(4)} ${prefix}${unit}`;
}

/** What to bear in mind of a result, though it counts. Each remark begins with a semicolon. */
export function remarks({ flags, left_out, cautions }) {
  const clipped = flags.includes("clipped") && !left_out.includes("clipped");
  return [...cautions.map(words), ...(clipped ? ["a signal other than v2 clipped"] : [])].map((text) => `; ${text}`).join("");
}

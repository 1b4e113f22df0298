// Times are seconds since 1970, and are shown in the site's zone, whatever the browser's is.

export const HOUR = 3600, DAY = 86_400;
const STEPS = [10, 30, 60, 120, 300, 600, 1800, HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR, DAY, 2 * DAY, 7 * DAY, 14 * DAY];
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const PARTS = { year: "numeric", month: "numeric", day: "numeric", hour: "numeric", minute: "numeric", second: "numeric" };

let asked, format;

export function useZone(timeZone) {
  if (timeZone === asked) return;
  asked = timeZone;
  try {
    format = new Intl.DateTimeFormat("en-GB", { ...PARTS, hourCycle: "h23", timeZone });
  } catch {
    // An old browser may lack a new zone. The header names the one that is used.
    format = new Intl.DateTimeFormat("en-GB", { ...PARTS, hourCycle: "h23", timeZone: "UTC" });
  }
}

export const zoneName = () => format.resolvedOptions().timeZone;
export const seconds = (iso) => Date.parse(iso) / 1000;
export const iso = (s) => new Date(s * 1000).toISOString();

/** The local time of day, counted as if it were UTC. */
function wall(s) {
  const p = Object.fromEntries(format.formatToParts(s * 1000).map((part) => [part.type, +part.value]));
  return Date.UTC(p.year, p.month - 1, p.day, p.hour, p.minute, p.second) / 1000;
}

function fromWall(w) {
  const guess = w - (wall(w) - w);
  return w - (wall(guess) - guess);
}

export const toInput = (s) => iso(wall(s)).slice(0, 16);
export const fromInput = (text) => fromWall(seconds(`${text}Z`));
export const stamp = (s, length = 16) => iso(wall(s)).slice(0, length).replace("T", " ");
export const timeOfDay = (s) => stamp(s).slice(11);

export function lasting(s) {
  const [size, unit] = [[DAY, "days"], [HOUR, "h"], [60, "min"]].find(([each]) => s >= 2 * each) ?? [1, "s"];
  return `${+(s / size).toFixed(s < 2 ? 2 : 1)} ${unit}`;
}

/** At most about `count` round local times, each with its label. */
export function timeTicks(from, to, count) {
  const step = STEPS.find((each) => (to - from) / each <= count), ticks = [];
  if (step <= HOUR) {
    // Counted in real time, so that an hour which comes twice has both its ticks.
    const offset = wall(from) - Math.floor(from);
    for (let s = Math.ceil((from + offset) / step) * step - offset; s <= to; s += step) ticks.push(s);
  } else if (step) {
    const monday = 4 * DAY, first = Math.ceil((wall(from) - monday) / step) * step + monday;
    for (let w = first; w <= wall(to); w += step) ticks.push(fromWall(w));
  } else {
    const months = [1, 2, 3, 6].find((each) => (to - from) / (30 * DAY * each) <= count) ?? 12;
    const year = new Date(wall(from) * 1000).getUTCFullYear();
    for (let month = 0; month < 36; month += months) ticks.push(fromWall(Date.UTC(year, month) / 1000));
  }
  return ticks.filter((s) => s >= from && s <= to).map((s) => {
    const local = new Date(wall(s) * 1000), month = MONTHS[local.getUTCMonth()];
    if (!step) return [s, local.getUTCMonth() ? month : `${local.getUTCFullYear()}`];
    if (wall(s) % DAY === 0) return [s, `${local.getUTCDate()} ${month}`];
    return [s, stamp(s, step < 60 ? 19 : 16).slice(11)];
  });
}

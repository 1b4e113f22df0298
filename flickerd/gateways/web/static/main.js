// Asks for the site once a second, and hands it to the view that the address names.

import { get } from "./api.js";
import { card } from "./card.js";
import { fill, html, update } from "./dom.js";
import { pastView } from "./past.js";
import { presentView, spectrumView } from "./present.js";
import { stamp, useZone, zoneName } from "./time.js";

const EVERY_MS = 1000, PATIENCE_MS = 5000;
const [main, problems] = [document.querySelector("main"), document.querySelector("#problems")];

function siteView(names) {
  const link = (name) => html("h2", {}, html("a", { href: `#${new URLSearchParams({ point: name })}` }, name));
  const cards = names.map((name) => card(name, link(name)));
  return {
    element: html("div.cards", {}, cards.map((each) => each.element)),
    show: (points) => points.forEach((point, k) => cards[k].show(point)),
  };
}

function pointView(name) {
  const glance = card(name, html("h1", {}, name));
  const [present, past, spectrum] = [presentView(name), pastView(name), spectrumView(name)];
  glance.element.append(present.last);
  const back = html("nav", {}, html("a", { href: "#" }, "‹ All points"));
  return {
    element: html("div.point", {}, back, glance.element, present.now, past.trends, spectrum.element, past.events),
    async show(points) {
      const point = points.find((each) => each.name === name);
      for (const part of [glance, past, spectrum]) part.show(point);
      await present.show(point);
    },
  };
}

let view, viewKey, heardAt;

async function refresh() {
  try {
    const site = await get("site", {}, PATIENCE_MS), names = site.points.map((point) => point.name);
    const asked = new URLSearchParams(location.hash.slice(1)).get("point"), name = names.includes(asked) ? asked : null;
    useZone(site.time_zone);
    if (viewKey !== (viewKey = JSON.stringify([name ?? names, site.time_zone]))) {
      view = name ? pointView(name) : siteView(names);
      fill(main, view.element);
    }
    document.title = [name, site.site, "flickerd"].filter(Boolean).join(" · ");
    update(document.querySelector("#site"), site.site);
    update(document.querySelector("#clock"), `${stamp(site.now_s, 19)} ${zoneName()}`);
    await view.show(site.points);
    heardAt = site.now_s;
    update(problems, site.problems.map((text) => html("p", {}, text)));
    document.body.classList.remove("unreachable");
  } catch (error) {
    const since = heardAt ? ` What is shown is from ${stamp(heardAt, 19)}.` : "";
    update(problems, html("p", {}, `${error.message}${since} Trying again.`));
    document.body.classList.add("unreachable");
  }
}

async function keepRefreshing() {
  if (!document.hidden) await refresh();
  setTimeout(keepRefreshing, EVERY_MS);
}

addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh().then(() => setTimeout(keepRefreshing, EVERY_MS));

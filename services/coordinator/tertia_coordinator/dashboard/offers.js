// What the pool can still offer. Asking makes the sites disclose costs, so only the operator's click does it.

import { axis, colour, draw, marker } from "./charts.js";
import { byId, element, setText, show } from "./dom.js";
import { chosenWindow, showErrors } from "./form.js";
import { count, kw, number, span } from "./format.js";
import { Problem, call } from "./server.js";

const PATIENCE_MS = 15 * 6e4;

let offer = null;
let planNow = null;
let planOffered = null;

byId("ask-offers").addEventListener("click", async ({ currentTarget: button }) => {
  if (button.ariaDisabled === "true") return;
  Object.assign(button, { ariaDisabled: true, textContent: "Asking the sites…" });
  showErrors([], "");
  const plan = planNow;
  try {
    const query = Object.entries(chosenWindow()).filter(([, time]) => time);
    offer = await call("v1/offers", { query, timeoutMs: PATIENCE_MS });
    planOffered = plan;
    render();
    byId("offers").scrollIntoView({ block: "nearest" });
  } catch (error) {
    showErrors(error.errors ?? [], error instanceof Problem ? error.message : "The coordinator does not answer.");
  }
  Object.assign(button, { ariaDisabled: false, textContent: "What can we offer?" });
});

export function renderOffers(pool) {
  planNow = JSON.stringify([pool?.plan_kw, pool?.now]);
  if (offer) render();
}

function render() {
  const { up, down, agents, declined, notes } = offer;
  show("offers", true);
  setText("offers-window", span(Date.parse(offer.start), Date.parse(offer.end), Date.parse(offer.now)));
  setText("offer-up", kw(up.power_kw));
  setText("offer-down", kw(down.power_kw));
  show("offers-stale", planNow !== planOffered);
  const who = `From ${count(agents, "agent")}${declined ? `; ${number(declined, 0)} more keep their costs to themselves` : ""}.`;
  byId("offers-notes").replaceChildren(...[who, ...notes].map((text) => element("li", {}, text)));
  const description = `The price curve, from ${kw(down.power_kw)} to ${kw(up.power_kw)}`;
  draw("offers-chart", description, [curve(down, "band-edge"), curve(up, "accent")], {
    xaxis: axis("Change of export, kW"), yaxis: axis("€/MWh"), shapes: [marker(0)],
  });
}

/** Each price holds for the stretch that ends at its power. */
function curve({ curve: stretches }, colourName) {
  const points = stretches.length ? [{ ...stretches[0], power_kw: 0, cost_eur: 0 }, ...stretches] : [];
  return {
    x: points.map((point) => point.power_kw), y: points.map((point) => point.price_eur_per_mwh),
    text: points.map((point) => `${kw(point.power_kw)}: ${number(point.price_eur_per_mwh)} €/MWh, ${number(point.cost_eur)} € in all`),
    mode: "lines", line: { shape: "vh", width: 2, color: colour(colourName) }, hoverinfo: "text",
  };
}

// What the pool can still offer. Asking makes the sites disclose costs, so only the operator's click does it.

import { axis, colour, draw, marker } from "./charts.js";
import { byId, element, setText, show } from "./dom.js";
import { chosenWindow, showErrors } from "./form.js";
import { count, kw, number, span } from "./format.js";
import { Problem, call } from "./server.js";

const PATIENCE_MS = 15 * 6e4;
const LINEAR_UP_TO_EUR_PER_MWH = 5000;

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
  // The running slot and not the time, which on a wall clock differs at every poll.
  const slot = pool?.slot_starts.findLast((start) => Date.parse(start) <= Date.parse(pool.now));
  planNow = JSON.stringify([pool?.plan_kw, slot]);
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
  const [height, yaxis] = priceScale([...down.curve, ...up.curve].map((point) => point.price_eur_per_mwh));
  draw("offers-chart", description, [curve(down, "band-edge", height), curve(up, "accent", height)], {
    xaxis: axis("Change of export, kW"), yaxis, shapes: [marker(0)],
  });
}

/** The last kilowatts can cost a thousand times the first, which would then all look free. Prices have either sign. */
function priceScale(prices) {
  if (prices.every((price) => Math.abs(price) <= LINEAR_UP_TO_EUR_PER_MWH)) return [(price) => price, axis("€/MWh")];
  const height = (price) => Math.asinh(price / 200);
  const ticks = [0, ...[3, 4, 5, 6, 7].flatMap((power) => [10 ** power, -(10 ** power)])];
  return [height, axis("€/MWh, log scale", { tickvals: ticks.map(height), ticktext: ticks.map((price) => number(price)) })];
}

/** Each price holds for the stretch that ends at its power. */
function curve({ curve: stretches }, colourName, height) {
  const points = stretches.length ? [{ ...stretches[0], power_kw: 0, cost_eur: 0 }, ...stretches] : [];
  return {
    x: points.map((point) => point.power_kw), y: points.map((point) => height(point.price_eur_per_mwh)),
    text: points.map((point) => `${kw(point.power_kw)}: ${number(point.price_eur_per_mwh)} €/MWh, ${number(point.cost_eur)} € in all`),
    mode: "lines", line: { shape: "vh", width: 2, color: colour(colourName) }, hoverinfo: "text",
  };
}

// The request form. The server judges the request; the form only turns what was typed into JSON.

import { byId, element, setText, show } from "./dom.js";
import { moment } from "./format.js";
import { Problem, call } from "./server.js";
import { edgesOf } from "./slots.js";

const FIELDS = ["power_kw", "price_eur_per_mwh", "start", "end", "tolerance", "method", "id", "submit-token"];
const DEFAULT_WINDOW_MS = 36e5;
const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;

let futureEdges = [];
let now = 0;
let madeUpId = null; // Kept until the request is accepted, so that sending it again cannot double it.
let sending = false;

export const chosenWindow = () => ({ start: byId("start").value, end: byId("end").value });

export function setUpForm(onAccepted) {
  for (const field of FIELDS) {
    byId(field).after(element("p", { id: `${field}-error`, className: "error" }));
    byId(field).setAttribute("aria-describedby", `${field}-error`);
    byId(field).addEventListener("input", () => setError(field, ""));
  }
  setMethods([]);
  byId("start").addEventListener("change", fillEnds);
  byId("request-form").addEventListener("submit", async (event) => {
    event.preventDefault();
    if (sending) return;
    sending = true;
    await submit(onAccepted).finally(() => (sending = false));
  });
}

export function setMethods(methods) {
  byId("method").replaceChildren(new Option("default", ""), ...methods.map((name) => new Option(name)));
}

export function renderWindowChoices(pool) {
  now = pool ? Date.parse(pool.now) : 0;
  futureEdges = pool ? edgesOf(pool).filter((edge) => edge > now) : [];
  fill("start", futureEdges.slice(0, -1), () => true, pool ? "the plan has ended" : "the next slot");
  fillEnds();
}

function fillEnds() {
  const start = Date.parse(byId("start").value);
  fill("end", futureEdges.filter((edge) => edge > start), (edge) => edge >= start + DEFAULT_WINDOW_MS, "one slot later");
}

/** Keeps the choice if it is still there, and leaves an unchanged list alone, since it may be open. */
function fill(id, times, isDefault, fallback) {
  const select = byId(id);
  const options = times.map((time) => new Option(moment(time, now), new Date(time).toISOString()));
  if (!options.length) options.push(new Option(fallback, ""));
  const spell = (list) => [...list].map((option) => option.text + option.value).join();
  if (spell(options) === spell(select.options)) return;
  const kept = options.findIndex((option) => option.value === select.value);
  select.replaceChildren(...options);
  const preferred = kept >= 0 ? kept : times.findIndex(isDefault);
  select.selectedIndex = preferred >= 0 ? preferred : options.length - 1;
}

function setError(field, message) {
  setText(`${field}-error`, message && `${message[0].toUpperCase()}${message.slice(1)}`);
  byId(field).ariaInvalid = Boolean(message);
}

function setNote(text, isError = false) {
  setText("request-note", text);
  byId("request-note").className = `full ${isError ? "error" : "hint"}`;
}

/** One number, or one per slot. "1,500" could mean two things, so a comma is never guessed at. */
function numbers(field, errors) {
  const words = byId(field).value.replaceAll("−", "-").split(/[\s;]+/).filter(Boolean);
  const values = words.map(Number);
  if (!words.every((word) => NUMBER.test(word)) || !values.every(Number.isFinite)) {
    errors.push({ field, message: "write a number like 1200.5, or one per slot with semicolons between" });
  } else if (/\d\s+\d{3}(\.\d*)?$/.test(byId(field).value.trim()) && words.length === 2) {
    errors.push({ field, message: "write thousands without a space, or put a semicolon between two slots" });
  }
  return values.length > 1 ? values : values[0];
}

function readForm() {
  const errors = [];
  const percent = numbers("tolerance", []) ?? 5;
  if (!(percent >= 0 && percent < 100)) errors.push({ field: "tolerance", message: "should be a number from 0 to below 100" });
  madeUpId ??= `web-${crypto.getRandomValues(new Uint32Array(1))[0].toString(36)}`;
  const request = {
    id: byId("id").value.trim() || madeUpId,
    start: byId("start").value || null,
    end: byId("end").value || null,
    power_kw: numbers("power_kw", errors),
    tolerance: percent / 100,
    price_eur_per_mwh: numbers("price_eur_per_mwh", errors),
    method: byId("method").value || null,
  };
  const slots = byId("end").selectedIndex + 1;
  for (const field of ["power_kw", "price_eur_per_mwh"]) {
    if (request.end && Array.isArray(request[field]) && request[field].length !== slots) {
      errors.push({ field, message: `has ${request[field].length} values, but the window has ${slots} slots` });
    }
  }
  return { request, errors };
}

async function submit(onAccepted) {
  const { request, errors } = readForm();
  showErrors(errors, "");
  if (errors.length) return;
  setNote("Sending…");
  try {
    const receipt = await call("dashboard/requests", {
      body: request, token: byId("submit-token").value.trim(), timeoutMs: 15000,
    });
    madeUpId = null;
    setNote(receipt.status === "pending" ? `Accepted as ${receipt.id}.` : `${receipt.id} was served before. Nothing changed.`);
    onAccepted(receipt.id);
  } catch (error) {
    if (!(error instanceof Problem)) return setNote("The coordinator does not answer. Sending again is safe.", true);
    if (error.status === 409 && error.errors.length && request.id === madeUpId) {
      madeUpId = null;
      return setNote(`The earlier attempt did arrive, as ${request.id}. Submit again to add this request to it.`, true);
    }
    if (error.wantsToken) show("submit-token-field", true);
    showErrors(error.errors, error.message);
  }
}

export function showErrors(errors, otherwise) {
  for (const field of FIELDS) setError(field, "");
  const fieldOf = ({ field }) => (field === "Authorization" ? "submit-token" : field.replace(/\[.*/, ""));
  const placed = errors.filter((error) => FIELDS.includes(fieldOf(error)));
  for (const error of placed.toReversed()) setError(fieldOf(error), error.message);
  setNote(placed.length ? "Not accepted. See the marked fields." : otherwise, true);
  byId("request-form").querySelector('[aria-invalid="true"]')?.focus();
}

// The request form. The server judges the request; the form only turns what was typed into JSON.

import { byId, element, setText, show } from "./dom.js";
import { exactMoment } from "./format.js";
import { Problem, call } from "./server.js";
import { edgesOf } from "./slots.js";

const FIELDS = ["power_kw", "price_eur_per_mwh", "start", "end", "tolerance", "method", "id", "submit-token"];
const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;

let futureEdges = [];
let now = 0;
let windowMs = 36e5; // The window keeps its length when its start moves.
let pickedStart = null; // Null follows the next slot.
let madeUpId = null; // Kept until the form is edited after an acceptance, so that sending again cannot double a request.
let accepted = false;
let sending = false;

export const chosenWindow = () => ({ start: byId("start").value, end: byId("end").value });

export function setUpForm(onAccepted) {
  for (const field of FIELDS) {
    byId(field).after(element("p", { id: `${field}-error`, className: "error" }));
    byId(field).setAttribute("aria-describedby", `${field}-error`);
    byId(field).addEventListener("input", () => setError(field, ""));
  }
  setMethods([]);
  byId("start").addEventListener("change", () => {
    pickedStart = Date.parse(byId("start").value);
    fillWindow();
  });
  byId("end").addEventListener("change", () => {
    pickedStart = Date.parse(byId("start").value);
    windowMs = Date.parse(byId("end").value) - pickedStart;
  });
  byId("request-form").addEventListener("input", () => {
    if (accepted) madeUpId = null;
    accepted = false;
  });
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
  fillWindow();
}

const startHasPassed = () => pickedStart !== null && pickedStart <= now;

/** A picked start stays when it has passed: moving it would send a request for a window that nobody chose. */
function fillWindow() {
  const starts = [...(startHasPassed() ? [pickedStart] : []), ...futureEdges.slice(0, -1)];
  fill("start", starts, pickedStart ?? 0, now ? "the plan has ended" : "the next slot");
  const start = Date.parse(byId("start").value);
  fill("end", futureEdges.filter((edge) => edge > start), start + windowMs, "one slot later");
}

/** Selects the first time from `wanted` on. An unchanged list is left alone, since it may be open. */
function fill(id, times, wanted, fallback) {
  const select = byId(id);
  const options = times.map((time) => new Option(exactMoment(time, now), new Date(time).toISOString()));
  if (!options.length) options.push(new Option(fallback, ""));
  const spell = (list) => [...list].map((option) => option.text + option.value).join();
  if (spell(options) !== spell(select.options)) select.replaceChildren(...options);
  const { value } = options.at(times.findIndex((time) => time >= wanted)); // Or else the last.
  if (select.value !== value) select.value = value;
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
  if (startHasPassed()) errors.push({ field: "start", message: "has passed; choose a later time" });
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
    accepted = true;
    const repeated = `${receipt.id} was served before, so nothing changed. To ask twice, give a new id.`;
    setNote(receipt.status === "pending" ? `Accepted as ${receipt.id}.` : repeated);
    onAccepted(receipt.id);
  } catch (error) {
    if (!(error instanceof Problem)) return setNote("The coordinator does not answer. Sending again is safe.", true);
    if (error.status === 409 && error.errors.length && request.id === madeUpId) {
      [madeUpId, accepted] = [null, false];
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

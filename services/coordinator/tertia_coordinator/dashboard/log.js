// The message log. It asks for the newest lines, so a burst of thousands costs no more than a trickle.

import { byId, element, setChildren, setNote, show } from "./dom.js";
import { count, instant } from "./format.js";
import { call } from "./server.js";

const PAGE = 60;

let messages = [];
let hasOlder = false;
let filterShown = "";
let zoneVersion = 0;

const filter = () => ({
  agent: byId("log-agent").value.trim(), request: byId("log-request").value.trim(), routine: byId("log-routine").checked,
});

async function fetchPage(more = {}) {
  const asked = JSON.stringify(filter());
  const page = await call("v1/messages", { query: { ...filter(), limit: PAGE, ...more } });
  if (asked !== JSON.stringify(filter())) return null;
  filterShown = asked;
  hasOlder = page.messages.length === PAGE;
  return page.messages.reverse();
}

export async function refreshLog() {
  if (byId("log-pause").checked && filterShown === JSON.stringify(filter())) return;
  const filterBefore = filterShown;
  const newest = await fetchPage();
  if (!newest || (byId("log-pause").checked && filterShown === filterBefore)) return;
  messages = newest;
  render();
}

export function redrawLog() {
  zoneVersion += 1;
  render();
}

export function showMessagesOf(agent) {
  byId("log-agent").value = agent;
  byId("log-request").value = "";
  byId("log").focus();
  byId("log-filter").dispatchEvent(new Event("input"));
}

function render() {
  setChildren("log-list", messages, (message) => message.number, build, () => zoneVersion);
  show("log-list", messages.length);
  show("more-messages", hasOlder);
  const { agent, request } = filter();
  const none = agent || request ? "No message in the log matches. An id must be given in full." : "No message yet.";
  const caption = `The newest ${count(messages.length, "message")}. Open one to see all that it holds.`;
  setNote("log-note", messages.length ? caption : none, !messages.length);
}

function build({ time, sender, recipient, kind, request, text, subject, payload }) {
  const summary = element(
    "summary", {},
    element("span", {}, instant(Date.parse(time))),
    element("span", {}, `${sender} → ${recipient}`),
    element("span", { className: "kind" }, kind),
    element("span", {}, request == null ? text : `[${request}] ${text}`),
  );
  const details = element("details", {}, summary);
  details.addEventListener("toggle", () => {
    byId("log-pause").checked = true; // Or the message would scroll away while it is read.
    details.append(element("pre", {}, `${subject}\n${JSON.stringify(payload).replaceAll(',"', ', "')}`));
  }, { once: true });
  return element("li", {}, details);
}

// A call that fails here fails in the main loop too, which reports it.
byId("log-filter").addEventListener("input", () => refreshLog().catch(() => {}));
byId("log-filter").addEventListener("submit", (event) => event.preventDefault());
byId("more-messages").addEventListener("click", async () => {
  byId("log-pause").checked = true;
  const before = messages.at(-1).number;
  const older = await fetchPage({ before }).catch(() => null);
  if (older && messages.at(-1)?.number === before) messages = [...messages, ...older];
  render();
});

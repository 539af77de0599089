// The message log. It asks for the newest lines, so a burst of thousands costs no more than a trickle.

import { byId, element, setChildren, setNote, show } from "./dom.js";
import { count, instant } from "./format.js";
import { call } from "./server.js";

const PAGE = 60;

let messages = [];
let hasOlder = false;
let filterShown = "";
let readThrough = null; // The log's last number when `messages` was fetched.
let zoneVersion = 0;

const filter = () => ({
  agent: byId("log-agent").value.trim(), request: byId("log-request").value.trim(), routine: byId("log-routine").checked,
});

const fetchPage = (more) => call("v1/messages", { query: { ...filter(), limit: PAGE, ...more } });
const isShown = () => filterShown === JSON.stringify(filter());
const isHeld = () => byId("log-pause").checked && isShown();

export async function refreshLog() {
  if (isHeld()) return;
  const asked = JSON.stringify(filter());
  // A filter can make the coordinator search its whole log, so first ask whether anything is new.
  if (isShown()) {
    const news = await fetchPage({ after: readThrough, limit: 1 });
    if (asked !== filterShown || !isShown()) return;
    if (!news.messages.length) return void (readThrough = news.next);
  }
  const page = await fetchPage();
  if (asked !== JSON.stringify(filter()) || isHeld()) return;
  [filterShown, readThrough] = [asked, page.next];
  hasOlder = page.messages.length === PAGE;
  messages = page.messages.reverse();
  render();
}

function pause() {
  byId("log-pause").checked = true;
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
  const shown = count(messages.length, "message");
  const caption = `${byId("log-pause").checked ? `Paused at ${shown}` : `The newest ${shown}`}. Open one to see all that it holds.`;
  setNote("log-note", messages.length ? caption : none, !messages.length);
}

/** A space after each comma, but not inside a string: that must read as it was sent. */
const spaced = (json) => json.replace(/"(?:[^"\\]|\\.)*"|,/g, (token) => (token === "," ? ", " : token));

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
    details.append(element("pre", {}, `${subject}\n${spaced(JSON.stringify(payload))}`));
  }, { once: true });
  return element("li", {}, details);
}

// Or a line would leave the list, and take the focus along, before it can be opened or read.
for (const event of ["focusin", "click"]) byId("log-list").addEventListener(event, pause);
byId("log-pause").addEventListener("change", render);
// A call that fails here fails in the main loop too, which reports it.
byId("log-filter").addEventListener("input", () => refreshLog().catch(() => {}));
byId("log-filter").addEventListener("submit", (event) => event.preventDefault());
byId("more-messages").addEventListener("click", async () => {
  pause();
  const listed = messages;
  const older = await fetchPage({ before: listed.at(-1).number }).catch(() => null);
  if (!older || messages !== listed || !isShown()) return;
  hasOlder = older.messages.length === PAGE;
  messages = [...listed, ...older.messages.reverse()];
  render();
});

// Who is there. Those who are not come first, since they are what an operator looks for.

import { byId, element, searchableList, setNote, setText, show, toneOf } from "./dom.js";
import { number } from "./format.js";
import { showMessagesOf } from "./log.js";
import { askToRemove } from "./removal.js";

const setAgents = searchableList({
  list: "agent-list", search: "agent-search", more: "more-agents", pageSize: 100,
  build: ({ id, state, reason, stalled }) => element(
    "li", { className: state === "present" && !stalled ? "" : "absent" },
    element(
      "button", { className: toneOf(state), title: id, onclick: () => showMessagesOf(id) },
      state === "present" ? `${id}${stalled ? " cannot plan further" : ""}` : `${id} is ${state}${reason ? `: ${reason}` : ""}`,
    ),
    state === "lost" ? element("button", { className: "link", ariaLabel: `Remove ${id}`, onclick: () => askToRemove(id) }, "Remove") : null,
  ),
});

const byName = new Intl.Collator("en", { numeric: true }).compare;

export function renderAgents({ count, present, agents }) {
  const absent = ["away", "lost", "declined"]
    .map((state) => [agents.filter((agent) => agent.state === state).length, state])
    .concat([[agents.filter((agent) => agent.stalled).length, "cannot plan further"]])
    .filter(([found]) => found)
    .map(([found, state]) => `${number(found, 0)} ${state}`);
  setText("present", `${number(present, 0)} of ${number(count, 0)}`);
  setText("present-note", absent.join(", ") || (count ? "all answer" : "none has joined"));
  byId("present-note").className = absent.length ? "error" : "hint";
  setNote("agents-note", count ? "Choose one to see what leaves its site." : "No agent has joined yet.", !count);
  const rank = (agent) => Number(agent.state === "present" && !agent.stalled);
  show("remove-lost", agents.filter(({ state }) => state === "lost").length > 1);
  const sorted = agents.toSorted((one, other) => rank(one) - rank(other) || byName(one.id, other.id));
  setAgents(sorted.map(({ id, state, reason, stalled }) => ({ id, state, reason, stalled })));
}

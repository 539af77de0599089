// The question before lost agents are removed.

import { byId, setText, show } from "./dom.js";
import { count } from "./format.js";
import { Problem, call, segment } from "./server.js";

let agent = null; // Null means all that are lost.

export function askToRemove(id) {
  agent = id;
  setText("removal-title", `Remove ${id ?? "all lost agents"}?`);
  setText("removal-error", "");
  byId("removal").showModal();
}

export function setUpRemoval(onRemoved) {
  byId("remove-lost").addEventListener("click", () => askToRemove(null));
  byId("removal-cancel").addEventListener("click", () => byId("removal").close());
  byId("removal-form").addEventListener("submit", async (event) => {
    event.preventDefault();
    const token = (byId("removal-token").value || byId("submit-token").value).trim();
    const [path, query] = agent === null ? ["v1/agents", { state: "lost" }] : [`v1/agents/${segment(agent)}`, {}];
    try {
      const { removed } = await call(path, { method: "DELETE", query, token });
      byId("removal").close();
      setText("removed-note", `Removed ${agent ?? count(removed.length, "agent")}.`);
      byId("agent-search").focus(); // The button will be gone, and the focus would go with it.
      onRemoved();
    } catch (error) {
      showError(error, token);
    }
  });
}

function showError(error, token) {
  if (!(error instanceof Problem)) return setText("removal-error", "The coordinator does not answer. Trying again is safe.");
  if (!error.wantsToken) return setText("removal-error", `Not removed: ${error.errors[0]?.message ?? error.message}`);
  setText("removal-error", token ? "The coordinator does not accept this token for removing." : "This needs the submit token.");
  show("removal-token-field", true);
  byId("removal-token").focus();
}

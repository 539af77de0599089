// The table of requests: those that wait, then the results, newest first.

import { byId, element, pill, setChildren, setText, show } from "./dom.js";
import { bound, count, kw, mean, seconds, span } from "./format.js";
import { isCommitted } from "./slots.js";

export function renderResults({ page, offset, pool, chosenId, choose }) {
  const done = new Set(page.activations.map(({ id }) => id));
  const amending = new Set(page.pending.map(({ id }) => id));
  const waiting = offset ? [] : page.pending.filter(({ id }) => !done.has(id)).reverse();
  const today = Date.parse(pool?.now) || 0;
  const rows = [...waiting, ...page.activations].map((each) => ({
    id: each.id,
    chosen: each.id === chosenId,
    status: each.state ?? (amending.has(each.id) ? "dispatching again" : each.status),
    cells: cellsOf(each, today),
  }));
  setChildren("result-rows", rows, ({ id }) => id, (row) => build(row, choose));
  show("results-empty", !rows.length);
  show("results-table", rows.length);
  const last = offset + page.activations.length;
  const paged = page.activations.length < page.count;
  setText("results-note", paged ? `${offset + 1} to ${last} of ${page.count}` : page.count ? count(page.count, "result") : "");
  show("results-pages", paged);
  // A button that is really disabled would lose the focus.
  byId("newer").ariaDisabled = !offset;
  byId("older").ariaDisabled = last >= page.count;
}

function cellsOf(each, today) {
  const { start, end, method, power_kw: power } = each.request ?? each;
  const asked = each.requested_kw.length ? each.requested_kw : [power ?? 0].flat();
  return [
    start && end ? span(Date.parse(start), Date.parse(end), today) : "–",
    each.method ?? method ?? "–",
    kw(mean(asked)),
    isCommitted(each) ? kw(mean(each.delivered_kw)) : each.offered_kw ? `(${kw(mean(each.offered_kw))})` : "–",
    isCommitted(each) ? bound(each.gap_bound_eur) : "–",
    each.rounds ? String(each.rounds.relaxed + each.rounds.exact) : "–",
    each.status ? seconds(each.seconds) : "–",
  ];
}

function build({ id, chosen, status, cells }, choose) {
  const button = element("button", { className: "link", title: id, ariaPressed: chosen, onclick: () => choose(id) }, id);
  return element(
    "tr", { className: chosen ? "chosen" : "" },
    element("td", {}, button),
    element("td", {}, pill(status)),
    ...cells.map((text, column) => element("td", { className: column > 1 ? "number" : "" }, text)),
  );
}

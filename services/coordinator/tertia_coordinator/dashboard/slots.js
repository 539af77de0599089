// From a pool's or a result's lists to times and bands.

export function edgesOf(pool) {
  const { start, whole_slots: slots, slot_minutes: minutes } = pool.grid;
  return [...pool.slot_starts.map(Date.parse), Date.parse(start) + slots * minutes * 6e4];
}

/** The edges of a window with so many values. Slots that were split after it was served count as whole. */
export function windowEdges(pool, request, slots) {
  const [start, end] = [Date.parse(request.start), Date.parse(request.end)];
  const [origin, step] = [Date.parse(pool.grid.start), pool.grid.slot_minutes * 6e4];
  const inner = []; // Worked out, not looked up: the plan may have rolled on past the window.
  for (let edge = origin + (Math.floor((start - origin) / step) + 1) * step; edge < end; edge += step) inner.push(edge);
  const splits = pool.grid.splits.map(Date.parse).filter((time) => start < time && time < end);
  inner.push(...splits.slice(0, Math.max(slots - 1 - inner.length, 0)));
  return [start, ...inner.sort((one, other) => one - other), end];
}

function slotsBetween(pool, start, end) {
  if (start >= end) return start === end ? 0 : -slotsBetween(pool, end, start);
  return windowEdges(pool, { start: new Date(start).toISOString(), end: new Date(end).toISOString() }, Infinity).length - 1;
}

/** A round's values for the slots of a request's window. Rebound starts earlier, a second dispatch later. */
export function inWindow(pool, edges, round, values) {
  const shift = round.start ? slotsBetween(pool, Date.parse(round.start), edges[0]) : 0;
  return edges.slice(1).map((_, slot) => values[slot + shift] ?? null);
}

export function bandOf(requestedKw, tolerance) {
  return {
    lower: requestedKw.map((kw) => kw - tolerance * Math.abs(kw)),
    upper: requestedKw.map((kw) => kw + tolerance * Math.abs(kw)),
  };
}

/** A deactivation is fulfilled too, but has no window of its own. */
export const isCommitted = (result) => Boolean(result.start) && ["fulfilled", "partial"].includes(result.status);

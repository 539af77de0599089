// From a pool's or a result's lists to times and bands.

export function edgesOf(pool) {
  const { start, whole_slots: slots, slot_minutes: minutes } = pool.grid;
  return [...pool.slot_starts.map(Date.parse), Date.parse(start) + slots * minutes * 6e4];
}

/** The edges of a window with so many values. Slots that were split after it was served count as whole. */
export function windowEdges(pool, request, slots) {
  const [start, end] = [Date.parse(request.start), Date.parse(request.end)];
  const inner = edgesOf(pool).filter((time) => start < time && time < end);
  for (const split of pool.grid.splits.map(Date.parse)) {
    if (inner.length >= slots && inner.includes(split)) inner.splice(inner.indexOf(split), 1);
  }
  return [start, ...inner, end];
}

export function bandOf(requestedKw, tolerance) {
  return {
    lower: requestedKw.map((kw) => kw - tolerance * Math.abs(kw)),
    upper: requestedKw.map((kw) => kw + tolerance * Math.abs(kw)),
  };
}

export const isCommitted = (result) => result.status === "fulfilled" || result.status === "partial";

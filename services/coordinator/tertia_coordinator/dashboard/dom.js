// Building the page. Text only ever goes in as text nodes, so a user's id can never become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child != null));
  return made;
}

/** Live regions speak at every write, so write only what has changed. */
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

export function show(id, visible) {
  byId(id).hidden = !visible;
}

/** A line that is a centred notice while its list is empty, and a caption otherwise. */
export function setNote(id, text, isEmpty) {
  setText(id, text);
  byId(id).className = isEmpty ? "empty" : "hint";
}

const builtFrom = new WeakMap();

/** Show a child per item. A child whose item is unchanged stays, with its focus and its open state. */
export function setChildren(id, items, keyOf, build, versionOf = JSON.stringify) {
  const parent = byId(id);
  const earlier = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  const focusedKey = [...earlier].find(([, child]) => child.contains(document.activeElement))?.[0];
  const children = items.map((item) => {
    const [key, version] = [String(keyOf(item)), versionOf(item)];
    if (earlier.has(key) && builtFrom.get(earlier.get(key)) === version) return earlier.get(key);
    const child = build(item);
    child.dataset.key = key;
    builtFrom.set(child, version);
    return child;
  });
  const kept = new Set(children);
  for (const child of earlier.values()) if (!kept.has(child)) child.remove();
  let next = parent.firstElementChild;
  for (const child of children) {
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
  }
  if (focusedKey !== undefined && !parent.contains(document.activeElement)) {
    const again = children.find((child) => child.dataset.key === focusedKey);
    again?.querySelector("button, summary")?.focus({ preventScroll: true });
  }
}

const TONES = {
  fulfilled: "good", present: "good", offered: "good", partial: "warn", away: "warn",
  rejected: "bad", failed: "bad", lost: "bad", declined: "bad",
};

export const toneOf = (status) => TONES[status] ?? "";
export const pill = (status) => element("span", { className: `pill ${toneOf(status)}` }, status);

/** A list that shows its first items, with a search field and a button for more. Returns its updater. */
export function searchableList({ list, search, more, pageSize, build }) {
  let items = [];
  let shown = pageSize;
  function render() {
    const wanted = byId(search).value.trim().toLowerCase();
    const found = items.filter((item) => item.id.toLowerCase().includes(wanted));
    const rows = found.length || !items.length ? found.slice(0, shown) : [{ id: "" }];
    const nothing = () => element("li", { className: "hint full" }, "No match.");
    setChildren(list, rows, (item) => item.id, (item) => (item.id ? build(item) : nothing()));
    show(list, items.length);
    show(more, found.length > shown);
    setText(more, `Show more (${(found.length - shown).toLocaleString("en")} hidden)`);
  }
  byId(search).addEventListener("input", render);
  byId(more).addEventListener("click", () => {
    shown += 4 * pageSize;
    render();
    if (byId(more).hidden) byId(search).focus(); // The button is gone, and the focus would go with it.
  });
  return (newItems) => {
    items = newItems;
    render();
  };
}

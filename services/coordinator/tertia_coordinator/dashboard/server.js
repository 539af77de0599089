// Calls to the coordinator.

const TIMEOUT_MS = 8000;

export class Problem extends Error {
  constructor(status, document) {
    super(document.detail ?? `The coordinator answered ${status}.`);
    this.status = status;
    this.errors = document.errors ?? [];
  }

  get wantsToken() {
    return this.errors.some((error) => error.field === "Authorization");
  }
}

export const readToken = {
  get: () => sessionStorage.getItem("read-token") ?? "",
  set: (token) => sessionStorage.setItem("read-token", token),
};

/** Throws a `Problem` for an error that the server reports, and another error if it does not answer. */
export async function call(path, { query = {}, body, method, token = readToken.get(), timeoutMs = TIMEOUT_MS } = {}) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, {
    method: method ?? (body ? "POST" : "GET"),
    body: body && JSON.stringify(body),
    // A header cannot carry other characters, and no token has them.
    headers: token ? { Authorization: `Bearer ${token.replace(/[^!-~]/g, "?")}` } : {},
    signal: AbortSignal.timeout(timeoutMs),
    cache: "no-store",
  });
  if (!response.ok) throw new Problem(response.status, await response.json().catch(() => ({})));
  return response.json();
}

/** An id in a path. The browser would resolve "." and "..", so the coordinator takes them with a space. */
export const segment = (id) => encodeURIComponent(id === "." || id === ".." ? `${id} ` : id);

/** Null where there is nothing yet. */
export const callOrNull = (...args) =>
  call(...args).catch((error) => (error.status === 404 ? null : Promise.reject(error)));

// Calls to the daemon. The token stays in this tab's session storage.

const TOKEN = "p2e2-token";

export const session = {
  isOpen: () => sessionStorage.getItem(TOKEN) !== null,
  /** @param {string} token */
  open: (token) => sessionStorage.setItem(TOKEN, token),
  close: () => sessionStorage.removeItem(TOKEN),
  /** @type {Caller} */
  caller: { name: "", roles: [] },
};

/**
 * Whether who has signed in has one of these roles.
 * @param {string[]} roles
 */
export const may = (...roles) =>
  session.caller.roles.some((role) => role === "admin" || roles.includes(role));

/**
 * @template T
 * @param {string} path
 * @param {string} [method]
 * @param {unknown} [body]
 * @returns {Promise<T>}
 */
export async function call(path, method = "GET", body = undefined) {
  return (await send(path, method, body)).json();
}

/**
 * The lines of an answer in JSON Lines, as they come.
 * @template T
 * @param {string} path
 * @param {unknown} body
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<T>}
 */
export async function* lines(path, body, signal) {
  const response = await send(path, "POST", body, signal);
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let unread = "";
  for (let chunk = await reader?.read(); chunk && !chunk.done; chunk = await reader?.read()) {
    const whole = (unread + chunk.value).split("\n");
    unread = whole.pop() ?? "";
    for (const text of whole) {
      const line = JSON.parse(text);
      if (line.error) throw new Error(line.error.message);
      yield line;
    }
  }
}

/**
 * @param {string} path
 * @param {string} method
 * @param {unknown} body
 * @param {AbortSignal | null} [signal]
 */
async function send(path, method, body, signal = null) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` };
  const response = await fetch(`v1/${path}`, { method, headers, signal, body: JSON.stringify(body) }).catch(
    () => {
      throw new Error("The daemon does not answer.");
    },
  );
  if (response.status === 401) {
    session.close();
    throw new Error("That is not this daemon's token.");
  }
  if (!response.ok) throw new Error((await response.json()).error.message);
  return response;
}

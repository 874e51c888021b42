// Calls to the daemon. The token stays in this tab's session storage.

const TOKEN = "p2e2-token";

export const session = {
  isOpen: () => sessionStorage.getItem(TOKEN) !== null,
  /** @param {string} token */
  open: (token) => sessionStorage.setItem(TOKEN, token),
  close: () => sessionStorage.removeItem(TOKEN),
};

/**
 * @template T
 * @param {string} path
 * @param {string} [method]
 * @param {unknown} [body]
 * @returns {Promise<T>}
 */
export async function call(path, method = "GET", body = undefined) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` };
  const response = await fetch(`v1/${path}`, { method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("The daemon does not answer.");
  });
  if (response.status === 401) {
    session.close();
    throw new Error("That is not this daemon's token.");
  }
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error.message);
  return answer;
}

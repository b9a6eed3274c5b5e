// Calls the admin API, with the credential that the user gave.

/** Under `tom stub` the page is at /__admin/ui/, and there is no gateway. */
export const isStandalone = location.pathname.includes("/__admin/ui");

export class ApiError extends Error {
  /**
   * @param {number} status 0 if the server could not be reached.
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {string} secret A token, or `user:password` for the stub server. */
export function signIn(secret) {
  sessionStorage.setItem("authorization", isStandalone ? `Basic ${btoa(secret)}` : `Bearer ${secret}`);
}

export function isSignedIn() {
  return sessionStorage.getItem("authorization") !== null;
}

/** The page is loaded again, so that nothing that it has shown stays in it. */
export function signOut() {
  sessionStorage.removeItem("authorization");
  location.reload();
}

/**
 * @param {string} path
 * @param {string} [method]
 * @param {string} [body]
 * @returns {Promise<string>}
 */
export async function callForText(path, method = "GET", body = undefined) {
  const authorization = sessionStorage.getItem("authorization");
  const headers = new Headers(authorization ? { authorization } : {});
  const response = await fetch(path, { method, headers, body, credentials: "omit" }).catch(() => {
    throw new ApiError(0, "Tom cannot be reached. Is it still running? This page keeps trying.");
  });
  const text = await response.text();
  if (!response.ok) throw new ApiError(response.status, explain(text) ?? `The server answered ${response.status}.`);
  return text;
}

/**
 * @param {string} path
 * @param {string} [method]
 * @param {unknown} [body]
 * @returns {Promise<any>}
 */
export async function call(path, method = "GET", body = undefined) {
  const text = await callForText(path, method, body === undefined ? undefined : stringify(body));
  return text ? JSON.parse(text) : null;
}

/** @param {unknown} value */
function stringify(value) {
  return typeof value === "string" ? value : JSON.stringify(value);
}

/**
 * @param {string} text A problem document, or one of WireMock's errors.
 * @returns {string | undefined}
 */
function explain(text) {
  try {
    const problem = JSON.parse(text);
    const error = problem.errors?.[0] ?? problem;
    return [error.source?.pointer, error.detail ?? error.title].filter(Boolean).join(": ");
  } catch {
    return undefined;
  }
}

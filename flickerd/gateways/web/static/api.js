// The JSON interface. A failure is an Error whose message is fit to show.

const PATIENCE_MS = 60_000;

export async function request(name, parameters = {}, patienceMs = PATIENCE_MS) {
  // An address that was opened with a password in it cannot be the base of a fetch.
  const url = new URL(`api/${name}`, location.origin + location.pathname);
  for (const [key, value] of Object.entries(parameters)) if (value) url.searchParams.set(key, value);
  let response;
  try {
    response = await fetch(url, { signal: AbortSignal.timeout(patienceMs) });
  } catch {
    throw new Error("flickerd web does not answer.");
  }
  if (response.ok) return response;
  const reply = await response.json().catch(() => ({}));
  throw new Error(reply.error ?? `flickerd web answered with status ${response.status}.`);
}

export const get = async (...call) => (await request(...call)).json();

/** Gives a function that runs `load` when its key changes, one at a time, and again if it fails. */
export function onChange(load, failed) {
  let wanted, done, busy = false;
  return async function run(key) {
    wanted = JSON.stringify(key);
    if (busy || wanted === done) return;
    const attempt = wanted;
    busy = true;
    try {
      await load(key);
      done = attempt;
    } catch (error) {
      done = undefined;
      failed(error);
    }
    busy = false;
    if (wanted !== attempt) run(JSON.parse(wanted));
  };
}

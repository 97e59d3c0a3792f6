// The client of the JSON API. `events` fires when the token has expired, and when this tab has changed something.

export const events = new EventTarget();

export const session = {
  get token() { return sessionStorage.getItem('mcxd-token'); },
  set token(token) { token ? sessionStorage.setItem('mcxd-token', token) : sessionStorage.removeItem('mcxd-token'); },
  system: null, // what GET /system says, while logged in
};

/** Whether this node has the documents, and whether it has the devices. A node with one role has only one. */
export const has = {
  get documents() { return session.system?.role !== 'mcserver'; },
  get devices() { return session.system?.role !== 'gms'; },
};

/** A request that failed. Its status is 0 if there was no answer. */
export class Failure extends Error {
  constructor(status, reason, findings = []) {
    super(reason);
    Object.assign(this, {status, findings});
  }
}

const timeouts = {GET: 15_000, other: 60_000};

/** Sends a request, and returns the JSON or the blob that answers it. */
export async function send(method, url, {body, headers} = {}) {
  let response, answer;
  try {
    response = await fetch(url, {
      method, body: JSON.stringify(body), cache: 'no-store',
        signal: AbortSignal.timeout(timeouts[method] ?? timeouts.other),
      headers: {...headers, ...(body && {'Content-Type': 'application/json'})},
    });
    const isJSON = response.status !== 204 && response.headers.get('Content-Type')?.includes('json');
    answer = await (isJSON ? response.json() : response.blob());
  } catch {
    throw new Failure(0, 'The server does not answer.');
  }
  if (response.ok) return answer;
  throw new Failure(response.status, answer.reason ?? `The server answered ${response.status}.`, answer.findings);
}

/** Writes a query, without its empty parameters. */
export function queryOf(parameters = {}) {
  const text = String(new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)));
  return text && '?' + text;
}

/** Escapes the values in a path: at`groups/${id}`. */
export const at = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

export async function call(method, path, {query, body, headers, token = session.token} = {}) {
  try {
    const answer = await send(method, 'api/v1/' + path + queryOf(query),
      {body, headers: {...headers, Authorization: 'Bearer ' + token}});
    if (method !== 'GET') events.dispatchEvent(new Event('changed'));
    return answer;
  } catch (failure) {
    if (failure.status === 401 && session.system && token === session.token) events.dispatchEvent(new Event('expired'));
    throw failure;
  }
}

export const get = (path, query) => call('GET', path, {query});

/** Reads a list up to a number of items. `more` says that there are others. */
export async function getUpTo(most, path, query) {
  const items = [];
  let cursor;
  do {
    const page = await get(path, {...query, limit: Math.min(most, 1000), cursor});
    items.push(...page.items);
    cursor = page.next;
  } while (cursor && items.length < most);
  return {items, more: Boolean(cursor)};
}

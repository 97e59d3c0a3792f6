// Keeps a part of the page up to date.

import {events, session} from './api.js';
import {h, patch} from './dom.js';
import {sentence} from './parts.js';

const interval = 2000;

function showLink(up) {
  const link = document.getElementById('link');
  link.className = up ? 'up' : 'down';
  patch(link, up ? 'Live' : 'Disconnected');
  document.getElementById('offline').hidden = up;
}

/**
 * Calls load periodically, and show with its result, until the signal aborts. fail receives a
 * refusal. Returns a function that loads at once; an older load's result is then dropped.
 */
export function poll(signal, load, show, fail) {
  let timer, latest = 0;
  async function refresh() {
    clearTimeout(timer);
    const sequence = ++latest, started = performance.now();
    const stale = () => sequence !== latest || signal.aborted;
    let slowdown = 1;
    if (session.system && !document.hidden && !stale()) {
      const [outcome] = await Promise.allSettled([load()]);
      if (stale()) return;
      const status = outcome.reason?.status;
      showLink(status !== 0);
      if (outcome.status === 'fulfilled') show(outcome.value);
      else if (status !== 0 && status !== 401) fail(outcome.reason);
      if (status >= 400 && status !== 401) slowdown = Infinity; // each try would be one more refusal in the log
    }
    // A slow server gets four fifths of its time for other work.
    const pause = Math.min(30_000, slowdown * Math.max(interval, 4 * (performance.now() - started)));
    if (!stale()) timer = setTimeout(refresh, pause);
  }
  events.addEventListener('changed', refresh, {signal});
  document.addEventListener('visibilitychange', refresh, {signal});
  queueMicrotask(refresh);
  return refresh;
}

export const failed = failure => h('p.empty.failed', {role: 'alert'}, sentence(failure.message));

/** Returns an element that shows draw(await load()), and its refresh. */
export function live(signal, load, draw) {
  const element = h('div.live', null, h('p.empty', null, 'Loading…'));
  const refresh = poll(signal, load, data => patch(element, draw(data)), failure => patch(element, failed(failure)));
  return {element, refresh};
}

// Shows the view that the address names: #/VIEW, #/VIEW/ID, either with a query.
// A view is a function from {id, query, signal} to its elements. The signal aborts when the user leaves it.

import {events, session} from './api.js';
import {h, patch} from './dom.js';
import {logIn, logOut} from './login.js';
import {empty, short} from './parts.js';
import {groupView, groupsView} from './views/groups.js';
import {mapView} from './views/map.js';
import {partnersView} from './views/partners.js';
import {refusalsView} from './views/refusals.js';
import {traceView} from './views/trace.js';
import {userView, usersView} from './views/users.js';

const views = new Map([
  ['groups', {title: 'Groups', all: groupsView, one: groupView}],
  ['users', {title: 'Users', all: usersView, one: userView}],
  ['partners', {title: 'Partners', all: partnersView}],
  ['map', {title: 'Map', all: mapView}],
  ['refusals', {title: 'Refusals', all: refusalsView}],
  ['trace', {title: 'Trace', all: traceView}],
]);

const main = document.querySelector('main');
let shown; // aborts the view

function unescaped(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function route() {
  if (!session.system) return;
  const [, name = 'groups', id, query] = location.hash.match(/^(?:#\/?)?([^/?]+)?(?:\/([^?]*))?(?:\?(.*))?$/);
  const view = views.get(name), draw = id ? view?.one : view?.all;
  shown?.abort();
  shown = new AbortController();
  document.title = `${view?.title ?? 'Not found'} · mcxd`;
  patch(document.querySelector('nav'), [...views].map(([key, {title}], i) =>
    h('a', {href: `#/${key}`, title: `Key ${i + 1}`, 'aria-current': key === name && 'page'}, title)));
  const place = {id: id && unescaped(id), query: Object.fromEntries(new URLSearchParams(query)), signal: shown.signal};
  main.replaceChildren(...(draw ? draw(place) : [empty('There is no such view', 'Choose one above.')]));
}

function shortcut(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches('input, select') ||
    document.querySelector('dialog[open]')) return;
  const view = [...views.keys()][event.key - 1];
  if (view) location.hash = `#/${view}`;
  if (event.key === '/') {
    event.preventDefault();
    main.querySelector('input[type=search]')?.select();
  }
}

events.addEventListener('entered', () => {
  const {domain, role, caller} = session.system;
  patch(document.getElementById('system'), `${short(caller)} · ${domain}`, role !== 'all' && ` (${role})`);
  document.getElementById('logout').hidden = false;
  if (shown) events.dispatchEvent(new Event('changed'));
  else route();
});
document.getElementById('logout').onclick = logOut;
addEventListener('hashchange', route);
addEventListener('keydown', shortcut);
logIn();

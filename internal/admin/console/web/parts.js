// The small things that several views show.

import {at, has, queryOf, session} from './api.js';
import {h} from './dom.js';

export const sentence = text => /^[a-z]+( |$)/.test(text) ? text[0].toUpperCase() + text.slice(1) : text;

/** Leaves out the scheme of an ID, and its domain if that is this system's. */
export function short(id) {
  const name = id.replace(/^sips?:/, ''), home = '@' + session.system?.domain;
  return name.endsWith(home) ? name.slice(0, -home.length) : name;
}

export const isForeign = id => short(id).includes('@');

export const count = (n, noun) => `${n.toLocaleString('en')} ${noun}${n === 1 ? '' : 's'}`;

export const serviceName = service => ({mcptt: 'MCPTT', mcvideo: 'MCVideo', mcdata: 'MCData'})[service] ?? service;

/** Isolates a user's text, so that its direction marks cannot reorder what is around it. */
export const userText = text => h('bdi', null, text);

export const badge = (tone, ...text) => h('span.badge', {class: tone}, text);

export const none = (text = '–') => h('span.faint', null, text);

export const empty = (title, ...hint) => h('div.empty', null, h('strong', null, title), h('p', null, hint));

/** Says what a node with one role does not show, so that missing data is not mistaken for an idle system. */
export const roleNote = () => h('p.faint.role', {hidden: has.documents && has.devices}, has.devices
  ? 'This node is only the MC service server. It shows the groups and users that it has met; ' +
    'the GMS has them all, and edits them.'
  : 'This node is only the GMS. Devices, positions, alerts and calls are at the MC service server.');

/** The hint of an empty list of documents. */
export const toStore = what => has.documents
  ? [`Store ${what} by XCAP, or load a roster with `, h('code', null, 'mcxd import'), '.']
  : 'They show here as clients log on.';

export const userLink = id => h('a', {href: at`#/users/${id}`, title: id}, userText(short(id)));

export const groupLink = id =>
  isForeign(id) ? userText(short(id)) : h('a', {href: at`#/groups/${id}`, title: id}, userText(short(id)));

export const viewLink = (view, filter, text) => h('a.button', {href: `#/${view}${queryOf(filter)}`}, text);

/** A name over an ID, as the first cell of a row. */
export const titled = (href, name, id) =>
  h('div.titled', null, h('a', {href}, userText(name || short(id))), h('small', null, userText(id)));

export function commas(items, most = 8) {
  const shown = items.slice(0, most).map((item, i) => [i > 0 && ', ', item]);
  return items.length ? [shown, items.length > most && none(` and ${items.length - most} more`)] : none();
}

export function clock(instant, withMilliseconds) {
  const time = new Date(instant), today = time.toDateString() === new Date().toDateString();
  const text = time.toLocaleTimeString('en-GB',
    {hour: '2-digit', minute: '2-digit', second: '2-digit', fractionalSecondDigits: withMilliseconds && 3});
  return h('time', {datetime: instant, title: time.toString()},
    !today && !withMilliseconds && time.toLocaleDateString('sv') + ' ', text);
}

/** columns maps each heading to the function that draws its cell. */
export function table(columns, rows, keyOf) {
  return h('table', null,
    h('thead', null, h('tr', null, Object.keys(columns).map(heading => h('th', {scope: 'col'}, heading)))),
    h('tbody', null, rows.map(row =>
      h('tr', {'data-key': keyOf(row)}, Object.values(columns).map(cell => h('td', null, cell(row)))))));
}

export const facts = entries => h('dl.facts', null,
  Object.entries(entries).map(([name, value]) =>
    value && h('div', {'data-key': name}, h('dt', null, name), h('dd', null, value))));

let toastTimer;

export function toast(text, tone = '') {
  const element = document.getElementById('toast');
  element.replaceChildren(h('p', {class: tone}, sentence(text)));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => element.replaceChildren(), tone ? 12_000 : 4000);
}

/** Does something for a click, and says how it went. */
export const attempt = (action, done) =>
  action().then(() => done && toast(done), failure => toast(failure.message, 'bad'));

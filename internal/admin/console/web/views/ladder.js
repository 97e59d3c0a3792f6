// Draws messages as arrows between lanes: one for this server, and one for each party that it talks to.

import {session} from '../api.js';
import {h} from '../dom.js';
import {clock, short, userText} from '../parts.js';

const maxParties = 6;
const server = Symbol('server'), others = Symbol('others');

const hostOf = address => address.slice(0, address.lastIndexOf(':'));
const partyOf = message => message.party ? short(message.party) : hostOf(message.remote);

/** The latest parties get lanes, by name, on both sides of the server. */
function lanesOf(messages) {
  const addresses = new Map();
  for (const message of messages.toReversed()) {
    const party = partyOf(message);
    addresses.set(party, (addresses.get(party) ?? new Set()).add(message.remote));
  }
  const named = [...addresses.keys()].slice(0, addresses.size > maxParties ? maxParties - 1 : maxParties).sort();
  const lanes = named.map(party => {
    const [first, second] = addresses.get(party);
    return {key: party, title: party, detail: second ? hostOf(first) : first};
  });
  if (named.length < addresses.size) {
    lanes.push({key: others, title: 'Others', detail: `${addresses.size - named.length} parties`});
  }
  return lanes.toSpliced(Math.ceil(lanes.length / 2), 0, {key: server, title: 'mcxd', detail: session.system.domain});
}

function toneOf({status, protocol}) {
  if (!status) return protocol === 'HTTP' ? 'request web' : 'request';
  return 'response ' + (status === 401 || status === 407 ? 'warn' : status >= 400 ? 'bad' : 'good');
}

/** Returns the rows for messages, oldest first, under their lanes' names. */
export function ladder(messages, selected, select) {
  const lanes = lanesOf(messages), indexOf = key => lanes.findIndex(lane => lane.key === key);
  const percent = widths => `${widths * 100 / lanes.length}%`, home = indexOf(server);
  const row = message => {
    const own = indexOf(partyOf(message)), far = own < 0 ? indexOf(others) : own;
    const rightwards = message.sent === far > home;
    const text = own < 0 ? `${partyOf(message)}: ${message.summary}` : message.summary;
    return h('button.rung', {
      'data-key': message.number, 'aria-pressed': String(message.number === selected),
      onclick: () => select(message.number),
      title: `${message.summary}, ${message.sent ? 'to' : 'from'} ${partyOf(message)}`,
    }, clock(message.time, true), h('span.track', null, h('span.arrow', {
      class: `${toneOf(message)} ${rightwards ? 'right' : 'left'}`,
      style: {left: percent(Math.min(far, home) + 0.5), width: percent(Math.abs(far - home))},
    }, userText(text))));
  };
  return [
    h('div.lanes', {'data-key': 'lanes'}, lanes.map(({key, title, detail}) =>
      h('div', {class: key === server && 'home', title}, h('b', null, userText(title)), h('small', null, detail)))),
    h('div.rungs', {'data-key': 'rungs'},
      h('div.lifelines', {'data-key': 'lines'}, lanes.map(() => h('i'))), messages.map(row)),
  ];
}

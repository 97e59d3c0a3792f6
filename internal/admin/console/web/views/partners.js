import {getUpTo} from '../api.js';
import {h} from '../dom.js';
import {heading} from '../list.js';
import {live} from '../live.js';
import {badge, clock, empty, none, sentence, table} from '../parts.js';

const roles = {partner: 'Partner system', gms: 'Our GMS', mcserver: 'Our MC service server'};
const states = {
  up: ['good', 'Up'], degraded: ['warn', 'Degraded'], refusing: ['bad', 'Refusing us'], down: ['bad', 'Down'],
  unknown: ['', 'Not yet known'],
};

const reason = peer => h('span', null,
  sentence(peer.reason), peer.retry_at ? ['; requests resume at ', clock(peer.retry_at)] : []);

const columns = {
  Domain: peer => h('b', null, peer.domain),
  Role: peer => roles[peer.role],
  'SIP next hop': peer => h('code', null, peer.hop),
  State: peer => badge(...states[peer.state]),
  Since: peer => clock(peer.since),
  Reason: peer => peer.reason ? reason(peer) : none(),
};

export function partnersView({signal}) {
  const {element} = live(signal, () => getUpTo(1000, 'partners'), ({items}) => h('div.card', null, items.length
    ? table(columns, items, peer => peer.role + peer.domain + peer.hop)
    : empty('This system has no partners',
      'Name one with ', h('code', null, 'mcxd serve --partner DOMAIN=SIP,XCAP'), '.')));
  return [heading(h('h1', null, 'Partners')), element];
}

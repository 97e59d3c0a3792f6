import {h} from '../dom.js';
import {heading, list} from '../list.js';
import {badge, clock, empty, none, sentence, serviceName, short, userText, viewLink} from '../parts.js';

// The user or the group may not exist, so neither is a link.
const party = id => id ? h('span.whole', {title: id}, userText(short(id))) : none();

const untraced = r => ['login', 'console-login'].includes(r.rule) || r.document?.startsWith('/api/');

const columns = {
  Time: r => clock(r.time),
  User: r => party(r.user),
  Group: r => party(r.group),
  What: r => h('div.titled.whole', null, r.status ? `${r.method ?? 'Request'} ${r.status}` : sentence(r.event),
    h('small', null, r.service ? serviceName(r.service) : r.source)),
  Rule: r => badge('bad', r.rule),
  Reason: r => h('div.titled', null, userText(sentence(r.reason)),
    r.document && h('small', null, userText(r.document))),
  '': r => (r.user || r.group) && !untraced(r) &&
    h('div.tools', null, viewLink('trace', r.user ? {user: r.user} : {group: r.group}, 'Trace')),
};

export function refusalsView(place) {
  const {element, filter} = list(place, {
    path: 'refusals', label: 'Filter by user, group, rule or reason', columns, keyOf: r => r.number,
    directions: ['Newer', 'Older'],
    nothing: () => empty('Nothing has been refused', 'Each refusal shows here with its rule, as it happens.'),
  });
  return [heading(h('h1', null, 'Refusals'), filter), element];
}

// What an admin changes without XML.

import {Failure, at, call, getUpTo, has} from '../api.js';
import {ask, choice, field, textInput} from '../dialog.js';
import {h} from '../dom.js';
import {attempt, serviceName, short, userText, toast} from '../parts.js';

export const isRegroup = group => group.kind === 'temporary-group' || group.kind === 'preconfigured';

/** query narrows the change to one service and client. */
export function affiliationButtons(user, group, affiliated, query) {
  const [method, verb, done] = affiliated
    ? ['DELETE', 'De-affiliate', 'de-affiliated from'] : ['PUT', 'Affiliate', 'affiliated to'];
  const change = () => call(method, at`users/${user}/affiliations/${group}`, {query});
  return h('div.tools', null,
    h('button.small', {onclick: () => attempt(change, `User ${short(user)} is ${done} ${short(group)}.`)}, verb));
}

export function affiliate(user) {
  const suggestions = h('datalist', {id: 'own-groups'}, user.groups.map(id => h('option', {value: short(id)})));
  ask({
    title: ['Affiliate ', userText(user.name || short(user.id))], verb: 'Affiliate',
    fields: [
      field('Group', textInput('group', {required: true, list: suggestions.id}),
        'A name, or the ID of a partner’s group.'),
      suggestions,
      field('Device', choice('device', [['', 'Every device'],
        ...user.devices.map((d, i) => [i, `${serviceName(d.service)} ${d.client}`])])),
    ],
    async submit(form) {
      const {service, client} = user.devices[form.get('device')] ?? {}, group = form.get('group').trim();
      await call('PUT', at`users/${user.id}/affiliations/${group}`, {query: {service, client}});
      toast(`User ${short(user.id)} is affiliated to ${short(group)}.`);
    },
  });
}

const idsIn = text => text.split(/[\s,]+/).filter(Boolean);

const maxChoices = 1000;

function regroupFields({items, more}, first) {
  const free = items.filter(group => group.kind === 'group' && !group.regroup && group.id !== first);
  const box = (id, name) =>
    h('label', null, h('input', {type: 'checkbox', name: 'group', value: id, checked: id === first}), userText(name));
  const nameOf = group => group.name ? `${group.name} (${short(group.id)})` : short(group.id);
  return [
    field('ID of the regroup', textInput('id', {required: true, placeholder: 'incident-1'})),
    h('fieldset', null, h('legend', null, 'Groups'),
      h('div.choices', null, first && box(first, short(first)), free.map(group => box(group.id, nameOf(group))))),
    field('Other groups', textInput('others'),
      `IDs with commas between, such as a partner’s${more ? ' or those beyond the list' : ''}.`),
    field('Made by', choice('template', [...has.documents ? [['', 'The GMS, as a temporary group']] : [],
      ...items.filter(group => has.devices && group.kind === 'template')
        .map(group => [group.id, `The server, from ${nameOf(group)}`])])),
    field('Service', choice('service', [['', 'All shared ones at the GMS, MCPTT at the server'],
      ...['mcptt', 'mcvideo', 'mcdata'].map(s => [s, serviceName(s)])])),
  ];
}

export const regroup = first => attempt(async () => ask({
  title: 'Regroup', verb: 'Regroup', fields: regroupFields(await getUpTo(maxChoices, 'groups'), first),
  async submit(form) {
    const groups = [...form.getAll('group'), ...idsIn(form.get('others'))];
    if (!groups.length) throw new Failure(400, 'Choose the groups to join.');
    const body = {
      id: form.get('id').trim(), groups,
      template: form.get('template') || undefined, service: form.get('service') || undefined,
    };
    location.hash = at`#/groups/${(await call('POST', 'regroups', {body})).id}`;
  },
}));

export const tearDown = group => ask({
  title: ['Tear down ', userText(short(group.id)), '?'], verb: 'Tear down', tone: 'danger',
  fields: h('p', null, 'Its affiliations and calls end, and its constituents work by themselves again.'),
  async submit() {
    location.hash = '#/groups'; // first, or the view would ask for what is gone
    await call('DELETE', at`regroups/${group.id}`);
    toast(`Regroup ${short(group.id)} is torn down.`);
  },
});

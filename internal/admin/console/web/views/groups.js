import {at, get, has} from '../api.js';
import {h} from '../dom.js';
import {heading, list} from '../list.js';
import {live} from '../live.js';
import {
  badge, commas, empty, facts, groupLink, none, roleNote, serviceName, short, table, userText, titled, toStore,
  userLink, viewLink,
} from '../parts.js';
import {affiliationButtons, isRegroup, regroup, tearDown} from './changes.js';
import {edit} from './editor.js';

const kinds = {group: 'Group', template: 'Template', 'temporary-group': 'Temporary group', preconfigured: 'Regroup'};

const emergencyBadge = ({state}) => state && badge('bad', state === 'emergency' ? 'Emergency' : 'Imminent peril');

function stateOf(group) {
  const some = test => group.services.some(test);
  const badges = [
    [...new Set(group.services.map(s => s.emergency.state))].map(state => emergencyBadge({state})),
    some(s => s.alerts?.length) && badge('bad', 'Alert'),
    some(s => s.call_ongoing) && badge('good', 'In a call'),
    group.disabled && badge('warn', 'Disabled'),
    group.regroup && !isRegroup(group) && badge('info', 'Regrouped into ', userText(short(group.regroup.id))),
    group.regroup?.constituents && isRegroup(group) &&
      badge('info', 'Joins ', commas(group.regroup.constituents.map(id => userText(short(id))), 3)),
  ].flat().filter(Boolean);
  return badges.length > 0 && badges;
}

function affiliatedIn(group) {
  const active = group.services.filter(s => s.affiliated);
  return active.length ? active.map(s => badge('', `${serviceName(s.service)} ${s.affiliated}`)) : none('Nobody');
}

export function groupsView(place) {
  const {element, filter} = list(place, {
    path: 'groups', label: 'Filter by name or ID', keyOf: group => group.id,
    nothing: () => empty('There are no groups', toStore('one')),
    columns: {
      Group: group => titled(at`#/groups/${group.id}`, group.name, group.id),
      Kind: group => kinds[group.kind],
      Members: group => group.member_count.toLocaleString('en'),
      Affiliated: affiliatedIn,
      State: group => stateOf(group) || none(has.devices ? 'Quiet' : 'No emergency'),
    },
  });
  const regroupButton = h('button.primary', {id: 'regroup', onclick: () => regroup()}, 'Regroup…');
  return [heading(h('h1', null, 'Groups'), filter, regroupButton), roleNote(), element];
}

function summary(group) {
  const areas = [group.permitted_area.length && 'permitted', group.mandatory_area.length && 'mandatory']
    .filter(Boolean);
  const made = group.regroup ?? {};
  return [
    heading(h('h1', null, userText(group.name || short(group.id)), ' ', stateOf(group)),
      viewLink('trace', {group: group.id}, 'Trace'), viewLink('map', {group: group.id}, 'Map'),
      isRegroup(group) && (group.kind === 'preconfigured' ? has.devices : has.documents) &&
        h('button.danger', {id: 'tear-down', onclick: () => tearDown(group)}, 'Tear down…'),
      group.kind === 'group' && !group.regroup && h('button', {onclick: () => regroup(group.id)}, 'Regroup…'),
      !isRegroup(group) && has.documents &&
        h('button.primary', {id: 'edit', onclick: () => edit(group.id)}, 'Edit XML')),
    h('div.card', null,
      facts({
        ID: userText(group.id), Kind: kinds[group.kind],
        Members: group.member_count.toLocaleString('en') +
          (group.max_members ? ` of at most ${group.max_members}` : ''),
        Areas: areas.join(' and '),
        Dispatchers: group.dispatchers.length > 0 && commas(group.dispatchers.map(userLink)),
        'Regrouped into': made.id && !isRegroup(group) && groupLink(made.id),
        Constituents: made.constituents && commas(made.constituents.map(groupLink), 20),
        Template: made.preconfigured_group && groupLink(made.preconfigured_group),
        'Regrouped by': made.requestor && userLink(made.requestor),
        Security: made.security_lowered && badge('warn', 'Lowered by the regroup'),
      }),
      table({
        Service: s => serviceName(s.service),
        Type: s => `${s.prearranged ? 'Prearranged' : 'Chat'}, priority ${s.priority}`,
        Affiliated: s => s.affiliated,
        ...has.devices && {Call: s => s.call_ongoing ? badge('good', 'Ongoing') : none()},
        Emergency: ({emergency}) => emergency.state
          ? [emergencyBadge(emergency), emergency.modified_by && ['by ', userLink(emergency.modified_by)]]
          : none(),
        ...has.devices && {Alerts: s => commas((s.alerts ?? []).map(userLink))},
      }, group.services, s => s.service)),
  ];
}

export function groupView(place) {
  const members = list(place, {
    path: at`groups/${place.id}/members`, label: 'Filter members', keyOf: member => member.user,
    nothing: () => empty('It has no members', 'Add them to the list in its XML.'),
    columns: {
      Member: member => titled(at`#/users/${member.user}`, member.name, member.user),
      Type: member => member.participant_type ? userText(member.participant_type) : none(),
      Priority: member => member.priority,
      Affiliated: member => member.affiliated.length
        ? member.affiliated.map(s => badge('good', serviceName(s))) : none('No'),
      '': member => has.devices && affiliationButtons(member.user, place.id, member.affiliated.length > 0),
    },
  });
  members.element.id = 'members';
  return [
    live(place.signal, () => get(at`groups/${place.id}`), summary).element, roleNote(),
    heading(h('h2', null, 'Members'), members.filter), members.element,
  ];
}

import {at, get, has} from '../api.js';
import {h} from '../dom.js';
import {heading, list} from '../list.js';
import {live} from '../live.js';
import {
  badge, clock, commas, count, empty, facts, groupLink, isForeign, none, roleNote, serviceName, short, table,
  userText, titled, toStore, viewLink,
} from '../parts.js';
import {affiliate, affiliationButtons} from './changes.js';

const distinct = values => [...new Set(values)];

const disabled = user => user.disabled && badge('warn', 'Disabled');

export function usersView(place) {
  const {element, filter} = list(place, {
    path: 'users', label: 'Filter by name or ID', keyOf: user => user.id,
    nothing: () => empty('There are no users', toStore('a user profile')),
    columns: {
      User: user => titled(at`#/users/${user.id}`, user.name, user.id),
      Services: user => [disabled(user), user.services.map(serviceName).join(', ')],
      'Member of': user => commas(user.groups.map(groupLink), 4),
      ...has.devices && {
        Devices: ({devices}) => devices.length
          ? badge('good', count(distinct(devices.map(d => d.client)).length, 'device')) : none('None'),
        'Affiliated to': user =>
          commas(distinct(user.devices.flatMap(d => d.affiliations.map(a => a.group))).map(groupLink), 4),
      },
    },
  });
  return [heading(h('h1', null, 'Users'), filter), roleNote(), element];
}

function affiliationsOf({user, service, client, affiliations}) {
  if (!affiliations.length) return none();
  return affiliations.map(({group, since, derived}) => h('div.affiliation', {'data-key': group},
    h('span', null, groupLink(group), ' ', h('small', null, derived ? 'by a regroup' : ['since ', clock(since)])),
    !derived && affiliationButtons(user, group, true, {service, client})));
}

const deviceColumns = {
  Device: d => h('div.titled', null, userText(d.client),
    h('small', null, userText(d.contact ?? d.identity ?? 'No contact'))),
  Service: d => [serviceName(d.service), ' ', !d.authorised &&
    (isForeign(d.user) && !d.contact ? badge('info', 'At a partner') : badge('warn', 'Not authorised'))],
  Affiliations: affiliationsOf,
  Aliases: d => commas(d.aliases.map(alias => userText(short(alias)))),
  Position: ({position: p}) => p
    ? h('div.titled', null, `${p.lat.toFixed(5)}, ${p.lon.toFixed(5)}`, h('small', null, clock(p.at)))
    : none(),
};

export function userView(place) {
  return [live(place.signal, () => get(at`users/${place.id}`), user => [
    heading(h('h1', null, userText(user.name || short(user.id)), ' ', disabled(user)),
      viewLink('trace', {user: user.id}, 'Trace'), viewLink('refusals', {q: user.id}, 'Refusals'),
      has.devices && h('button.primary',
        {id: 'affiliate', disabled: !user.devices.length, onclick: () => affiliate(user)}, 'Affiliate…')),
    h('div.card', null, facts({
      ID: userText(user.id), Services: user.services.map(serviceName).join(', '),
      'Most affiliations (N2)': String(user.n2 ?? 'No limit'),
      Password: user.password_set ? 'Set' : 'None', 'Member of': commas(user.groups.map(groupLink), 200),
      Rights: user.rights.length ? user.rights.map(right => badge('', right)) : none(),
    })),
    heading(h('h2', null, 'Devices')),
    !has.devices ? roleNote() : h('div.card', null, user.devices.length
      ? table(deviceColumns, user.devices, d => d.service + d.client)
      : empty('No device is logged on', 'A device shows here once it is authorised for a service.')),
  ]).element];
}

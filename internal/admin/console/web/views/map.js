import {at, getUpTo, has} from '../api.js';
import {h, patch} from '../dom.js';
import {filterInput, heading} from '../list.js';
import {failed, poll} from '../live.js';
import {count, empty, roleNote, short} from '../parts.js';
import {Chart} from './chart.js';

const most = 10_000;

async function load({group: name}) {
  const groups = await getUpTo(most, 'groups', {q: name && short(name)});
  const chosen = name && groups.items.find(group => short(group.id).toLowerCase() === short(name).toLowerCase());
  if (chosen) groups.items = [chosen];
  const devices = has.devices ? await getUpTo(most, 'devices', {group: chosen?.id}) : {items: []};
  return {groups, devices};
}

function areasOf(group) {
  const label = group.name || short(group.id);
  return ['permitted', 'mandatory'].flatMap(kind => group[`${kind}_area`].map(shape => ({kind, label, shape})));
}

/** A device that is in several services gets one mark. */
function marksOf(devices) {
  const marks = new Map();
  for (const {user, client, position, affiliations} of devices.filter(device => device.position)) {
    const key = `${user} ${client}`, active = affiliations.length > 0 || Boolean(marks.get(key)?.active);
    const hint = `${user} at ${position.lat.toFixed(5)}, ${position.lon.toFixed(5)}, ` +
      `${new Date(position.at).toLocaleString('sv')}`;
    marks.set(key, {position, active, hint, label: short(user), href: at`#/users/${user}`});
  }
  return [...marks.values()];
}

export function mapView(place) {
  const chart = new Chart(), cover = h('div.cover', null, h('p.empty', null, 'Loading…')), totals = h('span.faint');
  const refresh = poll(place.signal, () => load(place.query), ({groups, devices}) => {
    const content = {areas: groups.items.flatMap(areasOf), devices: marksOf(devices.items)};
    chart.show(content);
    patch(totals, `${count(content.areas.length, 'area')}, ${count(content.devices.length, 'position')}`,
      (groups.more || devices.more) && ', and more: choose a group');
    patch(cover, content.areas.length + content.devices.length === 0 &&
      empty('There is nothing to draw', 'Groups’ areas show here, and devices once they report a position.'));
  }, failure => patch(cover, failed(failure)));
  const key = (kind, text) => h('span', null, h('i', {class: kind}), text);
  return [
    heading(h('h1', null, 'Map'), totals,
      filterInput(place, 'group', 'Group', () => { chart.fit(); refresh(); }),
      h('button', {'aria-label': 'Zoom in', onclick: () => chart.zoom(2)}, '+'),
      h('button', {'aria-label': 'Zoom out', onclick: () => chart.zoom(0.5)}, '−'),
      h('button', {onclick: () => chart.fit()}, 'Fit')),
    roleNote(),
    h('div.card.map', null, chart.element, cover, h('div.legend', null,
      key('permitted', 'Permitted area'), key('mandatory', 'Mandatory area'),
      key('dot active', 'Affiliated'), key('dot', 'Not affiliated'), '↑ North')),
  ];
}

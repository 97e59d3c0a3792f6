// Filters and pages, which the server applies.

import {get, queryOf} from './api.js';
import {h} from './dom.js';
import {live} from './live.js';
import {count, empty, table} from './parts.js';

const typingPause = 200;

/** An input for one parameter of the view's address, so that a link keeps the filter. */
export function filterInput({query, signal}, name, label, changed) {
  let timer;
  const input = h('input', {type: 'search', name, value: query[name], placeholder: label,
    'aria-label': label, maxlength: 512, autocomplete: 'off', spellcheck: 'false'});
  input.oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(() => {
      if (signal.aborted) return;
      query[name] = input.value.trim();
      history.replaceState(null, '', location.hash.split('?')[0] + queryOf(query));
      changed();
    }, typingPause);
  };
  return input;
}

/** Remembers the cursors of the pages that lead to the one that is shown. */
export class Pager {
  #cursors = [];

  constructor(refresh, back = 'Previous', on = 'Next') { Object.assign(this, {refresh, back, on}); }

  get cursor() { return this.#cursors.at(-1); }

  rewind = () => this.#go([]);

  #go(cursors) {
    this.#cursors = cursors;
    this.refresh();
  }

  draw({next, total}) {
    const cursors = this.#cursors;
    return (next || cursors.length > 0) && h('div.pager', {'data-key': 'pager'},
      h('button', {disabled: !cursors.length, onclick: () => this.#go(cursors.slice(0, -1))}, this.back),
      h('span.faint', null, `Page ${cursors.length + 1} · ${count(total, 'item')}`),
      h('button', {disabled: !next, onclick: () => this.#go([...cursors, next])}, this.on));
  }
}

/** Returns a live table of an API list, and the input that filters it. */
export function list(place, {path, label, columns, keyOf, nothing, directions = []}) {
  const pager = new Pager(() => refresh(), ...directions);
  const load = () => get(path, {...place.query, limit: 50, cursor: pager.cursor});
  const {element, refresh} = live(place.signal, load, page => {
    const filtered = Object.values(place.query).some(Boolean);
    return [
      page.items.length ? table(columns, page.items, keyOf)
        : filtered ? empty('Nothing matches', 'Change the filter, or clear it.') : nothing(),
      pager.draw(page),
    ];
  });
  element.classList.add('card');
  return {element, filter: filterInput(place, 'q', label, pager.rewind)};
}

export const heading = (title, ...tools) => h('div.heading', null, title, h('div.tools', null, tools));

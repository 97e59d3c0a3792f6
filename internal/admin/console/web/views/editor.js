// Edits a group's document. Saving names the version that was read, so it cannot overwrite another's change unseen.

import {at, call, get} from '../api.js';
import {ask, openDialog} from '../dialog.js';
import {h, patch} from '../dom.js';
import {poll} from '../live.js';
import {attempt, sentence, short, userText, toast} from '../parts.js';

const lineHeight = 20; // as in views.css

/** A text area with line numbers and marked lines. */
class Code {
  text = h('textarea',
    {wrap: 'off', spellcheck: 'false', autocapitalize: 'none', 'aria-label': 'The group’s XML', autofocus: true});
  #numbers = h('pre.numbers', {'aria-hidden': 'true'});
  #marks = h('div.marks');
  element = h('div.code', null, this.#marks, this.#numbers, this.text);

  constructor() {
    this.text.onscroll = this.text.oninput = () => this.#number();
    new ResizeObserver(() => this.#number()).observe(this.text);
  }

  set(xml) {
    this.text.value = xml;
    this.text.setSelectionRange(0, 0);
    this.#number();
  }

  // Only the visible lines get a number, since a document may have 100,000.
  #number() {
    const {scrollTop, clientHeight, value} = this.text, above = Math.floor(scrollTop / lineHeight);
    const length = Math.min(value.split('\n').length - above, Math.ceil(clientHeight / lineHeight) + 1);
    this.#numbers.textContent = Array.from({length}, (_, i) => above + i + 1).join('\n');
    this.#numbers.style.top = `${above * lineHeight - scrollTop}px`;
    this.#marks.style.top = `${-scrollTop}px`;
  }

  mark(findings, tone) {
    patch(this.#marks, findings.map(({line}) => h('div', {class: tone, style: {top: `${(line - 1) * lineHeight}px`}})));
  }

  goTo(line) {
    const start = this.text.value.split('\n', line - 1).reduce((sum, text) => sum + text.length + 1, 0);
    this.text.focus();
    this.text.setSelectionRange(start, start);
    this.text.scrollTo(0, (line - 1) * lineHeight - this.text.clientHeight / 2);
  }
}

class Editor {
  #code = new Code();
  #conflict = h('div.conflict', {role: 'alert'});
  #findings = h('div.findings', {role: 'status'});
  #open = new AbortController();
  #busy = false;
  #path; #etag; #saved; #dialog;

  constructor(id, source) {
    this.#path = at`groups/${id}/source`;
    this.#dialog = openDialog('dialog.editor', ['Edit ', userText(short(id))],
      this.#conflict, this.#code.element, this.#findings,
      h('div.tools', null,
        h('button', {id: 'close', onclick: () => this.#close()}, 'Close'),
        h('button', {id: 'check', onclick: () => this.#submit({dry_run: true})}, 'Check'),
        h('button.primary', {id: 'save', title: 'Ctrl+S', onclick: () => this.#submit()}, 'Save')));
    this.#load(source);

    const {signal} = this.#open;
    this.#dialog.addEventListener('close', () => this.#open.abort());
    this.#dialog.onkeydown = event => this.#shortcut(event);
    addEventListener('beforeunload', event => this.#dirty && event.preventDefault(), {signal});
    poll(signal, async () => [this.#etag, await get(at`groups/${id}`)],
      ([ours, {etag}]) => !this.#busy && ours === this.#etag && etag !== ours && this.#showConflict(),
      failure => patch(this.#conflict, sentence(failure.message)));
  }

  get #dirty() { return this.#code.text.value !== this.#saved; }

  #load({xml, etag}) {
    this.#code.set(xml);
    [this.#saved, this.#etag] = [this.#code.text.value, etag];
    patch(this.#conflict);
    this.#report('', '');
  }

  #shortcut(event) {
    const saves = event.key === 's' && (event.ctrlKey || event.metaKey);
    if (!saves && event.key !== 'Escape') return;
    event.preventDefault();
    saves ? this.#submit() : this.#close();
  }

  #close() {
    if (!this.#dirty) return this.#dialog.close();
    ask({
      title: 'Discard your changes?', verb: 'Discard', tone: 'danger',
      fields: h('p', null, 'They are not saved.'), submit: () => this.#dialog.close(),
    });
  }

  #showConflict() {
    const withLatest = use => () => get(this.#path).then(use, failure => this.#report('bad', failure.message));
    patch(this.#conflict, h('span', null, 'Someone else has changed this group since you opened it.'),
      h('button.small', {id: 'theirs', onclick: withLatest(source => this.#load(source))},
        'Drop my edits and load theirs'),
      h('button.small', {id: 'mine', onclick: withLatest(({etag}) => this.#submit({}, etag))},
        'Save mine over theirs'));
  }

  #report(tone, text, findings = []) {
    this.#code.mark(findings, tone);
    patch(this.#findings, text && h('p', {class: tone}, sentence(text)), findings.map(({line, message}) =>
      h('button', {class: tone, onclick: () => this.#code.goTo(line)},
        h('b', null, `Line ${line}`), h('span', null, message))));
    if (tone === 'bad' && findings.length) this.#code.goTo(findings[0].line);
  }

  async #submit(query = {}, etag = this.#etag) {
    if (this.#busy) return;
    this.#busy = true;
    const xml = this.#code.text.value;
    try {
      const answer = await call('PUT', this.#path, {query, body: {xml}, headers: {'If-Match': `"${etag}"`}});
      const warnings = answer.warnings ?? [], outcome = query.dry_run ? 'The document is valid' : 'Saved';
      this.#report(warnings.length ? 'warn' : 'good', outcome + (warnings.length ? ', with warnings.' : '.'), warnings);
      if (query.dry_run) return;
      [this.#saved, this.#etag] = [xml, answer.etag];
      patch(this.#conflict);
      if (warnings.length || this.#dirty) return;
      this.#dialog.close();
      toast('The group is saved.');
    } catch (failure) {
      if (failure.status === 412) this.#showConflict();
      this.#report('bad', failure.status === 412 || failure.findings?.length ? 'Nothing was saved.' : failure.message,
        failure.findings);
    } finally {
      this.#busy = false;
    }
  }
}

export const edit = id => attempt(async () => new Editor(id, await get(at`groups/${id}/source`)));

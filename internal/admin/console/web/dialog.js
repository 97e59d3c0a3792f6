// Forms are in dialogs, which no refresh touches.

import {h, patch} from './dom.js';
import {sentence} from './parts.js';

let opened = 0;

/** Shows a dialog, and removes it once it is closed. */
export function openDialog(selector, title, ...content) {
  const id = `dialog-${++opened}`;
  const dialog = h(selector, {'aria-labelledby': id, onclose: () => dialog.remove()}, h('h2', {id}, title), content);
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/** Asks for a form. If submit fails, the form stays as it is, with the reason. */
export function ask({title, verb, tone = 'primary', fields, submit}) {
  const problem = h('p.problem', {role: 'alert'}), confirm = h('button', {class: tone}, verb);
  const form = h('form', null, fields, problem,
    h('div.tools', null, h('button', {type: 'button', onclick: () => dialog.close()}, 'Cancel'), confirm));
  const dialog = openDialog('dialog', title, form);
  form.onsubmit = async event => {
    event.preventDefault();
    confirm.disabled = true;
    try {
      await submit(new FormData(form));
      dialog.close();
    } catch (failure) {
      patch(problem, sentence(failure.message));
      confirm.disabled = false;
      confirm.focus();
    }
  };
}

export const field = (label, control, hint) => h('label', null, label, control, hint && h('small', null, hint));

export const textInput = (name, attributes) =>
  h('input', {name, autocomplete: 'off', spellcheck: 'false', ...attributes});

export const choice = (name, options) =>
  h('select', {name}, options.map(([value, text]) => h('option', {value}, text)));

// The login is a dialog over the page, so a token that expires loses no unsaved work.

import {Failure, call, events, send, session} from './api.js';
import {patch} from './dom.js';
import {sentence} from './parts.js';

const dialog = document.getElementById('login');

function show(problem) {
  session.system = null;
  patch(dialog.querySelector('.problem'), sentence(problem));
  if (!dialog.open) dialog.showModal();
}

async function enter(token) {
  if (!/^[!-~]+$/.test(token)) {
    throw new Failure(401, 'That is not a token: paste the one line that mcxd token prints.');
  }
  session.system = await call('GET', 'system', {token});
  session.token = token;
  dialog.close();
  for (const form of dialog.querySelectorAll('form')) form.reset();
  events.dispatchEvent(new Event('entered'));
}

function onSubmit(id, getToken) {
  const form = document.getElementById(id);
  form.onsubmit = event => {
    event.preventDefault();
    getToken(form.elements).then(enter).catch(failure => show(failure.message));
  };
}

/** Logs in with the token that this tab has, or else asks. */
export function logIn() {
  onSubmit('by-token', async ({token}) => token.value.trim());
  onSubmit('by-password', async ({user, password}) =>
    (await send('POST', 'console/login', {body: {name: user.value.trim(), password: password.value}})).token);
  dialog.onclose = () => session.system || dialog.showModal();
  events.addEventListener('expired', () => show('Your login has ended. Log in again to go on.'));
  if (session.token) enter(session.token).catch(failure => show(failure.message));
  else show('');
}

export function logOut() {
  session.token = null;
  location.reload();
}

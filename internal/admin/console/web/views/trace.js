import {get} from '../api.js';
import {h, patch} from '../dom.js';
import {Pager, filterInput, heading} from '../list.js';
import {failed, poll} from '../live.js';
import {attempt, clock, count, empty, userText} from '../parts.js';
import {ladder} from './ladder.js';

const pageSize = 200, maxHeaders = 200;

function drawMessage(m) {
  const text = m.text.replace(/\*{65,}/g, masked => `********(${masked.length} bytes)********`);
  const [head, ...body] = text.split(/\r?\n\r?\n/), [first, ...lines] = head.split(/\r?\n/);
  const [from, to] = m.sent ? [m.local, m.remote] : [m.remote, m.local];
  const header = (line, i) => {
    const colon = i < maxHeaders ? line.indexOf(':') + 1 : 0;
    return [colon > 0 && h('span.name', null, line.slice(0, colon)), line.slice(colon) + '\n'];
  };
  return [
    h('div.titled', null, h('b', null, userText(m.summary)),
      h('small', null, clock(m.time, true), ` · ${from} → ${to} · ${m.transport} · ${count(m.size, 'byte')}`),
      m.partial && h('small.warn', null, 'The body is not kept whole, or is not as long as stated.')),
    h('pre', {tabindex: 0}, h('b', null, first), '\n', lines.map(header), '\n', body.join('\n\n')),
  ];
}

async function download(filter) {
  const href = URL.createObjectURL(await get('trace.pcapng', filter));
  h('a', {href, download: 'mcxd.pcapng'}).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export function traceView(place) {
  const rungs = h('div.card.ladder', null, h('p.empty', null, 'Loading…'));
  const detail = h('div.card.message', null,
    empty('No message is selected', 'Click an arrow, then step with Up and Down.'));
  const paging = h('div'), filter = () => ({user: place.query.user, group: place.query.group});
  let page = {items: []}, selected, asked;

  // While the reader is away from the end, the ladder holds still.
  const atEnd = () => rungs.scrollHeight - rungs.scrollTop - rungs.clientHeight < 8;
  const resume = h('button.primary.resume', {hidden: true, onclick: () => loadPage()}, 'Show newer messages');

  function draw() {
    const filtered = Object.values(filter()).some(Boolean);
    patch(rungs, page.items.length ? ladder(page.items.toReversed(), selected, select)
      : empty(filtered ? 'No message names them' : 'No messages yet',
        filtered ? 'Give a whole ID, or all of it before the @.' : 'SIP and XCAP messages show here as they pass.'));
    patch(paging, pager.draw(page));
  }

  function showLatest(latest) {
    const behind = !asked && !atEnd();
    resume.hidden = !behind || latest.items[0]?.number === page.items[0]?.number;
    if (behind) return;
    [page, asked] = [latest, false];
    draw();
    rungs.scrollTop = rungs.scrollHeight;
  }

  async function select(number) {
    selected = number;
    draw();
    const content = await get(`trace/${number}`).then(drawMessage, failure => [failed(failure)]);
    if (selected === number) detail.replaceChildren(...content);
  }

  function loadPage() {
    asked = true;
    refresh();
  }

  rungs.onkeydown = event => {
    const next = event.target[{ArrowDown: 'nextElementSibling', ArrowUp: 'previousElementSibling'}[event.key]];
    if (!next?.matches('.rung')) return;
    event.preventDefault();
    next.focus();
    next.click();
  };
  const pager = new Pager(loadPage, 'Newer', 'Older');
  const refresh = poll(place.signal, () => get('trace', {...filter(), limit: pageSize, cursor: pager.cursor}),
    showLatest, failure => patch(rungs, failed(failure)));
  return [
    heading(h('h1', null, 'Trace'), paging,
      filterInput(place, 'user', 'User', pager.rewind), filterInput(place, 'group', 'Group', pager.rewind),
      h('button', {id: 'download', onclick: () => attempt(() => download(filter()))}, 'Download pcapng')),
    h('div.trace', null, rungs, detail, resume),
  ];
}

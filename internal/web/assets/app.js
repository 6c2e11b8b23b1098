// The status page. It polls api/status, and changes only those parts of the document that differ.
// All that comes from the server goes into text nodes, and is never parsed as markup.

const pollInterval = 1000;
const levels = ['healthy', 'warning', 'critical'];
const byID = id => document.getElementById(id);

const state = {
  status: {},      // the server's last answer
  unreachable: '', // why the last poll failed
  from: {},        // by table, the first row to show
  allProblems: false,
  open: null,      // the row in the drawer: {table, key, after, earlier, page, error}
};

// Building and updating the document

// h describes an element. Attributes and children that are false or missing are left out.
function h(tag, attributes, ...children) {
  return {tag, attributes, children: children.flat(2).filter(child => child || child === 0)};
}

const svgTags = new Set(['svg', 'path']);

// patch makes parent's children match the descriptions. It keeps the nodes that it can, and with
// them the focus and the selection.
function patch(parent, descriptions) {
  descriptions = descriptions.flat().filter(Boolean).map(d => d.tag ? d : String(d));
  descriptions.forEach((want, i) => {
    let node = parent.childNodes[i];
    if (!node || node.localName !== want.tag) {
      const fresh = !want.tag ? document.createTextNode('')
        : svgTags.has(want.tag) ? document.createElementNS('http://www.w3.org/2000/svg', want.tag)
        : document.createElement(want.tag);
      node ? node.replaceWith(fresh) : parent.append(fresh);
      node = fresh;
    }
    if (!want.tag) {
      if (node.data !== want) node.data = want;
      return;
    }
    const {onclick = null, onkeydown = null, ...attributes} = want.attributes;
    Object.assign(node, {onclick, onkeydown});
    for (const name of node.getAttributeNames()) {
      if (!attributes[name]) node.removeAttribute(name);
    }
    for (const [name, value] of Object.entries(attributes)) {
      if (value && node.getAttribute(name) !== String(value)) node.setAttribute(name, value);
    }
    patch(node, want.children.map(child => child === 0 ? '0' : child));
  });
  while (parent.childNodes.length > descriptions.length) parent.lastChild.remove();
}

const number = n => n.toLocaleString('en-US');

// plot draws pairs of an age and a value. Its axis starts at zero. It spans the time for which the
// server has been watching, within limits, so that all plots have the same scale.
function plot(points = [], kind = '') {
  const [width, height, margin] = [100, 30, 1.5];
  const span = Math.min(state.status.span, Math.max(10, state.status.tiles[1].plot[0][0]));
  const leastTop = kind.startsWith('backlog') ? 50 : 1; // so that a few messages do not look like a peak
  const top = Math.max(leastTop, ...points.map(([, value]) => value));
  const xy = points.map(([age, value]) => [width * (1 - age / span), height - margin - (height - 2 * margin) * value / top]);
  const line = 'M' + xy.map(([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`).join('L');
  return h('svg', {class: `plot ${kind}`, viewBox: `0 0 ${width} ${height}`, preserveAspectRatio: 'none', 'aria-hidden': 'true'},
    xy.length > 1 && [
      h('path', {class: 'area', d: `${line}V${height}H${xy[0][0].toFixed(1)}Z`}),
      h('path', {class: 'line', d: line}),
    ]);
}

const badge = problem => h('span', {class: `badge ${levels[problem.level]}`, title: problem.detail}, problem.label);
const levelOf = row => levels[row.problems?.[0].level ?? 0];
const rowPlot = (row, column) => plot(row[column.plot], column.plot === 'backlog' ? `backlog ${levelOf(row)}` : '');
const factList = (facts, kind) => h('dl', {class: kind}, facts.map(f => h('div', {}, h('dt', {}, f.label), h('dd', {}, f.value))));
const button = (label, onclick, more = {}) => h('button', {onclick, disabled: !onclick && 'disabled', ...more}, label);
const linkTo = row => `#${row.table}/${row.key}`;

// The overview

function health({problems = [], problemCount}) {
  if (problemCount === 0) {
    return h('section', {id: 'health', class: 'card health healthy'}, h('h1', {}, 'Everything is keeping up'));
  }
  const shown = state.allProblems ? problems : problems.slice(0, 5);
  const toggle = () => { state.allProblems = !state.allProblems; render(); };
  return h('section', {id: 'health', class: `card health ${levelOf(problems[0])}`},
    h('header', {},
      h('h1', {}, problemCount === 1 ? '1 thing needs attention' : `${number(problemCount)} things need attention`),
      problems.length > 5 && button(state.allProblems ? 'Show fewer' : 'Show more', toggle)),
    shown.map(row => h(row.table ? 'a' : 'div', {class: 'problem', href: row.table && linkTo(row)},
      h('span', {}, badge(row.problems[0])),
      h('span', {class: 'subject'}, h('b', {class: 'name'}, row.name), h('small', {}, row.noun)),
      h('span', {class: 'why'}, row.problems.map(p => p.detail).join(' ')))));
}

function tile({title, value, unit, plot: points}, kind) {
  return h('div', {class: 'card tile'}, h('h2', {}, title), h('p', {}, h('b', {}, value), unit && h('small', {}, unit)), points !== undefined && plot(points, kind));
}

function pager(table) {
  const end = table.from + table.rows.length;
  const go = from => () => { state.from[table.id] = from; poll(); };
  return table.matching > table.pageRows && h('div', {class: 'pager'},
    h('span', {}, `${number(table.from + 1)}–${number(end)}`),
    button('‹', table.from > 0 && go(table.from - table.pageRows), {'aria-label': 'Previous page'}),
    button('›', end < table.matching && go(end), {'aria-label': 'Next page'}));
}

function tableRow(table, row) {
  const href = table.opens && linkTo({table: table.id, key: row.key});
  return h('tr', {class: levelOf(row), onclick: href ? () => { if (getSelection().isCollapsed) location.hash = href; } : null},
    h('th', {scope: 'row'}, h('div', {}, h(href ? 'a' : 'span', {class: 'name', href, title: row.name}, row.name), row.problems?.map(badge))),
    table.columns.map((column, i) => h('td', {'data-title': column.title, class: column.plot && 'plotted'},
      h('div', {}, column.plot && rowPlot(row, column), h('span', {class: ['0', '–'].includes(row.cells[i]) && 'zero'}, row.cells[i])))));
}

function tableCard(table) {
  return h('section', {id: table.id, class: `card table ${table.opens ? 'opens' : 'half'}`},
    h('header', {}, h('h2', {}, table.title, h('span', {class: 'count'}, number(table.matching))), pager(table)),
    h('table', {},
      h('thead', {}, h('tr', {}, h('th', {scope: 'col'}, 'Name'), table.columns.map(c => h('th', {scope: 'col', class: c.plot && 'plotted'}, c.title)))),
      h('tbody', {}, table.rows.map(row => tableRow(table, row)))));
}

function overview(status, failure) {
  const tables = (status.tables ?? []).filter(table => table.matching > 0);
  return [
    failure ? h('section', {id: 'health', class: 'card health critical', role: 'alert'},
      h('h1', {}, state.unreachable ? 'The server does not answer' : 'The database cannot be read'), h('p', {}, failure))
      : status.tiles && health(status),
    status.tiles && h('div', {class: failure ? 'figures stale' : 'figures'},
      h('div', {class: 'tiles'}, status.tiles.map(t => tile(t))),
      h('div', {class: 'tables'}, tables.map(tableCard), tables.length === 0 && h('p', {class: 'card empty'},
        status.tables ? 'No name matches the filter.' : 'Nothing is here yet. Subscribers, logs, queues, calls and locks appear as programs use them.')),
      h('footer', {}, factList(status.storage, 'inline'),
        h('p', {}, status.allowChanges ? 'Changes allowed' : 'Read-only', ' · ', h('a', {href: 'metrics'}, 'Metrics')))),
  ];
}

// The drawer

function detail(row) {
  if (!row) return [h('p', {class: 'empty'}, state.open.seen ? 'This no longer exists.' : 'Loading…')];
  const figure = (column, i) => ({title: column.title, label: column.title, value: row.cells[i], plot: row[column.plot] ?? [], kind: column.plot});
  const figures = row.columns.map(figure);
  return [
    h('header', {}, h('small', {}, row.noun), h('h1', {class: 'name'}, row.name)),
    (row.problems ?? []).map(p => h('p', {class: 'finding'}, badge(p), h('span', {}, p.detail))),
    h('div', {class: 'tiles'}, figures.filter(f => f.kind).map(f => tile(f, f.kind === 'backlog' ? `backlog ${levelOf(row)}` : ''))),
    factList([...figures.filter(f => !f.kind), ...row.facts ?? []], 'facts'),
  ];
}

function message(m, actions) {
  return h('article', {class: 'card message'},
    h('header', {}, h('b', {}, `#${m.id}`), h('span', {class: 'name'}, m.channel),
      h('small', {}, new Date(m.time).toLocaleString(), ' · ', m.size), actions),
    m.error && h('p', {class: 'failure'}, m.error),
    m.payload && h('pre', {}, m.payload),
    m.facts && factList(m.facts, 'inline'));
}

function logEntries({page}) {
  const jump = event => {
    if (event.key === 'Enter' && /^[1-9]\d*$/.test(event.target.value)) browse(String(BigInt(event.target.value) - 1n));
  };
  return [
    h('header', {}, h('h2', {}, 'Entries'), h('div', {class: 'pager'},
      h('input', {id: 'jump', placeholder: 'Go to #', 'aria-label': 'Go to the entry with this number', inputmode: 'numeric', onkeydown: jump}),
      button('Oldest', page.older && (() => browse('0')), {id: 'oldest'}),
      button('Older', page.older && (() => browse(page.older)), {id: 'older'}),
      button('Newer', page.newer && (() => browse(page.newer)), {id: 'newer'}),
      button('Latest', () => browse(''), {id: 'latest'}))),
    page.messages.toReversed().map(m => message(m)),
    page.messages.length === 0 && h('p', {class: 'card empty'}, 'The log is empty.'),
  ];
}

function deadLetters({page, after, earlier}) {
  const {allowChanges} = state.status;
  const ask = (question, action, id) => () => confirm(question) && change(action, id);
  const actions = m => allowChanges && h('div', {class: 'pager'},
    button('Retry', () => change('retry', m.id), {class: 'retry'}),
    button('Delete', ask(`Delete message #${m.id} for good?`, 'delete', m.id), {class: 'delete'}));
  return [
    h('header', {}, h('h2', {}, 'Dead letters'), h('div', {class: 'pager'},
      allowChanges && page.messages.length > 0 && button('Retry all', ask('Retry every dead letter?', 'retry-all'), {id: 'retry-all'}),
      button('Older', earlier.length > 0 && (() => browse(earlier.pop())), {id: 'older'}),
      button('Newer', page.newer && (() => { earlier.push(after); browse(page.newer); }), {id: 'newer'}),
      button('Refresh', () => browse(after)))),
    page.messages.map(m => message(m, actions(m))),
    page.messages.length === 0 && h('p', {class: 'card empty'}, 'There are none.'),
  ];
}

// The tables whose rows have messages to browse.
const browsers = new Map([
  ['logs', {path: 'api/log', view: logEntries}],
  ['durables', {path: 'api/parked', view: deadLetters}],
]);

function render() {
  const {status, open} = state;
  const failure = state.unreachable || status.error;
  document.title = (failure ? '(!) ' : status.problemCount ? `(${status.problemCount}) ` : '') + 'rlite';
  patch(byID('database'), [status.database]);
  patch(byID('state'), [h('span', {class: `live ${failure ? 'critical' : 'healthy'}`},
    failure ? 'Not live' : status.age > 3 ? `${Math.round(status.age)}s ago` : 'Live')]);
  patch(byID('overview'), overview(status, failure));
  if (open) {
    patch(byID('detail'), detail(open.seen && status.detail));
    patch(byID('messages'), [
      open.error && h('p', {class: 'failure', role: 'alert'}, open.error),
      ...open.page ? browsers.get(open.table).view(open) : [],
    ]);
  }
}

// Talking to the server

async function request(path, query, options) {
  const url = new URL(`${path}?${new URLSearchParams(query)}`, location.origin + location.pathname); // without a password
  const response = await fetch(url, {signal: AbortSignal.timeout(40_000), ...options});
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

let polls = 0, nextPoll;

async function poll() {
  clearTimeout(nextPoll);
  const mine = ++polls, {open} = state;
  const query = {filter: byID('filter').value, ...open && {table: open.table, key: open.key}};
  for (const [table, from] of Object.entries(state.from)) query[`from.${table}`] = from;
  const outcome = await request('api/status', query).then(status => ({status, unreachable: ''}), error => ({unreachable: error.message}));
  if (mine !== polls) return; // a later poll has taken over
  if (!document.hidden) nextPoll = setTimeout(poll, pollInterval);
  if (open && outcome.status) open.seen = true;
  Object.assign(state, outcome);
  render();
}

// browse shows the page of messages after an id, or the default page for ''.
async function browse(after, error = '') {
  const {open} = state;
  if (!browsers.has(open?.table)) return;
  open.after = after;
  const outcome = await request(browsers.get(open.table).path, {key: open.key, after}).then(page => ({page, error}), e => ({error: e.message}));
  if (open.after === after) Object.assign(open, outcome);
  render();
}

async function change(action, id) {
  const {key, after} = state.open;
  const options = {method: 'POST', headers: {'Content-Type': 'application/json'}, body: JSON.stringify({key, action, id})};
  const error = await request('api/parked', {}, options).then(() => '', e => e.message);
  if (state.open?.key === key) await Promise.all([browse(after, error), poll()]);
}

// The address names the row in the drawer, so that one can link to it.
function followAddress() {
  const [, table, key] = location.hash.match(/^#(\w+)\/([\w-]*)$/) ?? [];
  state.open = table ? {table, key, after: '', earlier: []} : null;
  if (state.open) {
    render();
    byID('drawer').showModal();
    browse('');
  } else {
    byID('drawer').close();
  }
  poll();
}

byID('close').onclick = () => byID('drawer').close();
byID('drawer').onclick = event => { if (event.target === event.currentTarget) event.target.close(); };
byID('drawer').onclose = () => {
  if (!state.open || byID('drawer').open) return;
  state.open = null;
  history.pushState(null, '', location.pathname);
};
byID('filter').oninput = () => { state.from = {}; poll(); };
document.onvisibilitychange = () => { if (!document.hidden) poll(); };
window.onhashchange = followAddress;
followAddress();

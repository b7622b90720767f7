// Draws the data that `page_data` makes. Names are only ever set as text, never as markup.
"use strict";

const SHADES = 8;
// Up to this many hosts, numbers fit the cells on a laptop's screen, and the sites are shown with their hosts.
const FEW_HOSTS = 32;

const byId = (id) => document.getElementById(id);
let data = JSON.parse(byId("data").textContent);
let size, paths, crossed, cells, buttons, boxes, siteOf;
// Choices are kept by name, so that they outlive a refresh in which hosts come or go.
const chosen = { link: null, flows: new Set(), focus: null, open: new Map() };

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const ends = (flow) => [Math.floor(flow / size), flow % size];
const keyOf = (flow) => JSON.stringify(ends(flow).map((host) => data.hosts[host].address));
const nameOf = (flow) => ends(flow).map((host) => data.hosts[host].name).join(" → ");
const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const megabits = (bps) => (bps === null ? "?" : (bps / 1e6).toFixed(bps >= 9.95e6 ? 0 : bps >= 95e3 ? 1 : 2));
const rate = (bps) => `${Number((bps / 1e6).toPrecision(3))} Mb/s`;

function flowOf(key) {
  const [from, to] = JSON.parse(key).map((address) => data.hosts.findIndex((host) => host.address === address));
  return from < 0 || to < 0 ? -1 : from * size + to;
}

// Max-min fair rates by progressive filling, as `Topology.predict` gives them, and the link that holds each flow.
function share(flows) {
  const got = new Map();
  const links = [...new Set(flows.flatMap((flow) => crossed.get(flow)))].filter((link) => link.rate !== null);
  const members = new Map(links.map((link) => [link, flows.filter((flow) => crossed.get(flow).includes(link))]));
  while (got.size < flows.length) {
    const limits = [];
    for (const [link, users] of members) {
      const rising = users.filter((flow) => !got.has(flow));
      const total = (link.rate * users.length * (1 + link.competitors)) / (users.length + link.competitors);
      const left = users.reduce((rest, flow) => rest - (got.get(flow)?.bps ?? 0), total);
      if (rising.length) limits.push({ bps: left / rising.length, link, rising });
    }
    for (const flow of flows) if (!got.has(flow)) limits.push({ bps: paths.get(flow).bps, link: null, rising: [flow] });
    const tightest = limits.reduce((least, limit) => (limit.bps < least.bps - 1 ? limit : least));
    for (const flow of tightest.rising) got.set(flow, tightest);
  }
  return got;
}

// The matrix

function shader() {
  const rates = [...paths.values()].map((path) => path.bps).filter((bps) => bps > 0);
  const [low, high] = [Math.min, Math.max].map((pick) => rates.reduce((a, b) => pick(a, b), rates[0] ?? 0));
  const swatches = Array.from({ length: SHADES }, (_, shade) => element("i", { className: `s${shade}` }));
  byId("scale").replaceChildren(`${megabits(low)} `, ...swatches, ` ${megabits(high)} Mb/s`);
  // Rates that differ by less than a factor of two do not get the whole scale, or noise would look like structure.
  const span = Math.log(Math.max(high / low, 2));
  return (bps) => Math.max(0, Math.min(SHADES - 1, Math.floor(SHADES * (1 + Math.log(bps / high) / span)))) || 0;
}

function describe(flow) {
  const path = paths.get(flow);
  if (!path) return `${nameOf(flow)}: unknown`;
  return `${nameOf(flow)}: ${path.bound ? "at least " : ""}${rate(path.bps)}, ${path.inferred ? "inferred" : "measured"}`;
}

function drawCell(flow, shade) {
  const path = paths.get(flow);
  const [from, to] = ends(flow);
  const cell = element("td", { tabIndex: -1, flow });
  cell.textContent = path ? megabits(path.bps) + (path.bound ? "+" : "") : from === to ? "" : "?";
  cell.className = path ? `s${shade(path.bps)}${path.inferred ? "" : " measured"}` : "none";
  if (from !== to) cell.ariaLabel = describe(flow);
  cells.set(flow, cell);
  return cell;
}

// The hosts that send, or that receive, in their sites. A survey has only one of the two.
function axis(side) {
  const present = new Set([...crossed.keys()].map((flow) => ends(flow)[side]));
  const sites = data.sites.map(({ name, hosts }) => ({ name, hosts: hosts.filter((host) => present.has(host)) }));
  return sites.filter((site) => site.hosts.length);
}

function drawMatrix() {
  const [rows, columns] = [axis(0), axis(1)];
  const [small, shade] = [!byId("numbers").checked && size > FEW_HOSTS, shader()];
  const title = (name, properties) => element("th", { title: name, ...properties }, element("span", {}, name));
  const top = columns.flatMap((site) =>
    small
      ? [title(site.name, { scope: "colgroup", colSpan: site.hosts.length, className: "left" })]
      : site.hosts.map((host, place) => title(data.hosts[host].name, { scope: "col", className: place ? "" : "left" })),
  );
  cells = new Map();
  const bodies = rows.map((site) => {
    const lines = site.hosts.map((from, place) => {
      const line = element("tr", { className: place ? "" : "top" });
      if (!small) line.append(title(data.hosts[from].name, { scope: "row" }));
      else if (!place) line.append(title(site.name, { scope: "rowgroup", rowSpan: site.hosts.length }));
      for (const { hosts } of columns) {
        line.append(...hosts.map((to) => drawCell(from * size + to, shade)));
        cells.get(from * size + hosts[0]).classList.add("left");
      }
      return line;
    });
    return element("tbody", {}, ...lines);
  });
  const matrix = byId("matrix");
  matrix.replaceChildren(element("thead", {}, element("tr", {}, element("th"), ...top)), ...bodies);
  const dot = Math.max(5, Math.floor(760 / size));
  const [wide, high, font] = small ? [dot, dot, 11] : size <= 12 ? [54, 40, 14] : [26, 21, 11];
  for (const [name, pixels] of Object.entries({ wide, high, font })) matrix.style.setProperty(`--${name}`, `${pixels}px`);
  matrix.className = byId("numbers").checked ? "" : "small";
  const first = (chosen.focus && cells.get(flowOf(chosen.focus))) || matrix.querySelector("td:not(.none)");
  if (first) first.tabIndex = 0;
}

function neighbour(cell, key) {
  const lines = [...byId("matrix").querySelectorAll("tbody tr")];
  const along = (line) => [...line.querySelectorAll("td")];
  const [row, column] = [lines.indexOf(cell.parentNode), along(cell.parentNode).indexOf(cell)];
  const moves = {
    ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1],
    PageUp: [-10, 0], PageDown: [10, 0], Home: [0, -size], End: [0, size],
  };
  if (!(key in moves)) return null;
  const pick = (list, place) => list[Math.max(0, Math.min(list.length - 1, place))];
  return pick(along(pick(lines, row + moves[key][0])), column + moves[key][1]);
}

function toggleFlow(flow) {
  if (paths.has(flow) && !chosen.flows.delete(keyOf(flow))) chosen.flows.add(keyOf(flow));
  showChoices();
}

function readOut(flow) {
  const [from, to] = ends(flow);
  const holder = paths.has(flow) && share([flow]).get(flow).link;
  if (from !== to) byId("readout").textContent = describe(flow) + (holder ? `. Its tightest link is ${holder.name}.` : ".");
}

// The graph of sites and links

function linkButton(link, text) {
  const button = element("button", { type: "button", title: link.name, ariaLabel: `${link.name}, ${link.about}` }, text);
  button.onclick = () => {
    chosen.link = chosen.link === link.name ? null : link.name;
    showChoices();
  };
  buttons.set(link, button);
  return button;
}

function linksOf(hosts) {
  const links = data.links.filter((link) => link.group?.join() === hosts.join());
  links.sort((a, b) => b.direction.localeCompare(a.direction));
  return links.map((link) => linkButton(link, `${link.direction === "up" ? "↑" : "↓"} ${megabits(link.rate)}`));
}

function drawSite(site) {
  const role = element("small", { className: "role" });
  let box = element("div", { className: "site" }, element("h3", {}, site.name, " ", role));
  if (site.hosts.length > 1) {
    const hosts = site.hosts.map((host) =>
      element("span", { className: "host", title: data.hosts[host].address }, data.hosts[host].name, ...linksOf([host])),
    );
    const summary = element("summary", {}, site.name, " ", element("small", {}, count(hosts.length, "host")), " ", role);
    const open = chosen.open.get(site.name) ?? size <= FEW_HOSTS;
    box = element("details", { className: "site", open }, summary, element("div", { className: "hosts" }, ...hosts));
    box.ontoggle = () => chosen.open.set(site.name, box.open);
  }
  boxes.set(site, box);
  return box;
}

function drawGraph() {
  [buttons, boxes] = [new Map(), new Map()];
  const wire = (hosts) => element("div", { className: "wire" }, ...(hosts ? linksOf(hosts) : []));
  const node = (hosts, inner) => ({ hosts, drawn: element("li", { className: "node" }, wire(hosts), inner) });
  const list = (nodes) => element("ul", {}, ...nodes.sort((a, b) => a.hosts[0] - b.hosts[0]).map((each) => each.drawn));
  let nodes = data.sites.map((site) => node(site.hosts, drawSite(site)));
  for (const region of data.regions) {
    const inside = nodes.filter((each) => region.includes(each.hosts[0]));
    nodes = [...nodes.filter((each) => !inside.includes(each)), node(region, list(inside))];
  }
  byId("graph").replaceChildren(element("span", { className: "core" }, "core"), wire(), list(nodes));
  const others = data.links.filter((link) => !buttons.has(link));
  byId("others").replaceChildren(
    ...(others.length ? [element("h3", {}, "Links that only some routes cross")] : []),
    ...others.map((link) => linkButton(link, `${link.name}: ${megabits(link.rate)}`)),
  );
}

// What is chosen

function listHosts(hosts) {
  const parts = data.sites.flatMap((site) => {
    const names = site.hosts.filter((host) => hosts.has(host)).map((host) => data.hosts[host].name);
    if (names.length < Math.max(2, site.hosts.length)) return names;
    return hosts.size > FEW_HOSTS / 2 ? site.name : `${site.name} (${names.join(", ")})`;
  });
  return parts.join(", ");
}

function showLink(link) {
  const [flows, sides] = [new Set(link?.flows), [0, 1].map((side) => new Set(link?.flows.map((flow) => ends(flow)[side])))];
  byId("matrix").classList.toggle("narrowed", Boolean(link));
  for (const [flow, cell] of cells) cell.classList.toggle("behind", flows.has(flow));
  for (const [each, button] of buttons) button.ariaPressed = String(each === link);
  for (const [site, box] of boxes) {
    const roles = ["sends", "receives"].filter((_, side) => site.hosts.some((host) => sides[side].has(host)));
    box.querySelector(".role").textContent = roles.join(" and ");
    box.classList.toggle("involved", link?.group ? site.hosts.some((host) => link.group.includes(host)) : roles.length > 0);
  }
  if (!link) return byId("behind").replaceChildren();
  const who = link.group ? [`Behind it: ${listHosts(new Set(link.group))}`] : [`From ${listHosts(sides[0])}`, `To ${listHosts(sides[1])}`];
  const lines = [`${link.about}, for ${count(flows.size, "pair")}`, ...who];
  byId("behind").replaceChildren(element("h3", {}, link.name), ...lines.map((line) => element("p", {}, line)));
}

function showFlows(flows) {
  const got = share(flows);
  for (const [flow, cell] of cells) if (paths.has(flow)) cell.ariaSelected = String(got.has(flow));
  const full = new Set([...got.values()].map((limit) => limit.link));
  for (const [link, button] of buttons) button.classList.toggle("full", full.has(link));
  if (!flows.length) return byId("together").replaceChildren();
  const line = (tag, ...texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, text)));
  const lines = flows.map((flow) =>
    line("td", nameOf(flow), rate(paths.get(flow).bps), rate(got.get(flow).bps), got.get(flow).link?.name ?? "its own path"),
  );
  const total = flows.reduce((sum, flow) => sum + got.get(flow).bps, 0);
  byId("together").replaceChildren(
    element("h3", {}, `${count(flows.length, "flow")}: ${rate(total)} in all`),
    element("table", {}, line("th", "Flow", "Alone", "Together", "Held by"), ...lines),
  );
}

function showChoices() {
  const [link, flows] = [data.links.find((each) => each.name === chosen.link), [...chosen.flows].map(flowOf)];
  showLink(link);
  showFlows(flows.filter((flow) => paths.has(flow)));
  byId("clear").hidden = !link && !flows.length;
}

function clearChoices() {
  chosen.link = null;
  chosen.flows.clear();
  showChoices();
}

// The whole

function showNotes(...more) {
  byId("notes").replaceChildren(...[...more, ...data.notes].map((note) => element("li", {}, note)));
}

function draw() {
  const { flow, title } = document.activeElement;
  size = data.hosts.length;
  paths = new Map(data.paths.map(([flow, bps, inferred, bound]) => [flow, { bps, inferred, bound }]));
  crossed = new Map([...paths.keys()].map((flow) => [flow, []]));
  for (const link of data.links) for (const flow of link.flows) crossed.get(flow)?.push(link);
  const measured = data.paths.filter(([, , inferred]) => !inferred).length;
  const when = data.measured_at ? ` Measured ${new Date(1000 * data.measured_at).toLocaleString()}.` : "";
  byId("summary").textContent =
    `${count(size, "host")} at ${count(data.sites.length, "site")}, with ${count(data.links.length, "link")}. ` +
    `Of ${count(paths.size, "pair")}, ${measured.toLocaleString("en")} measured.${when}`;
  showNotes();
  drawMatrix();
  drawGraph();
  showChoices();
  const focused = flow === undefined ? [...buttons.values()].find((button) => button.title === title) : byId("matrix").querySelector('[tabindex="0"]');
  focused?.focus({ preventScroll: true });
}

async function refresh(seconds, shown) {
  try {
    const text = await (await fetch("map.json", { cache: "no-store" })).text();
    if (text === shown) showNotes();
    else {
      data = JSON.parse(text);
      shown = text;
      draw();
    }
  } catch {
    showNotes("The server does not answer, so this map may be out of date.");
  }
  setTimeout(refresh, 1000 * seconds, seconds, shown);
}

function onCell(type, handle) {
  byId("matrix").addEventListener(type, (event) => event.target.flow !== undefined && handle(event.target, event));
}

onCell("click", (cell) => toggleFlow(cell.flow));
onCell("mouseover", (cell) => readOut(cell.flow));
onCell("focusin", (cell) => {
  for (const other of byId("matrix").querySelectorAll('[tabindex="0"]')) other.tabIndex = -1;
  cell.tabIndex = 0;
  chosen.focus = keyOf(cell.flow);
  readOut(cell.flow);
});
onCell("keydown", (cell, event) => {
  const next = neighbour(cell, event.key);
  if (next) next.focus();
  else if (event.key === " " || event.key === "Enter") toggleFlow(cell.flow);
  else return;
  event.preventDefault();
});
document.addEventListener("keydown", (event) => event.key === "Escape" && clearChoices());
byId("clear").onclick = clearChoices;
byId("numbers").checked = data.hosts.length <= FEW_HOSTS;
byId("numbers").onchange = draw;
byId("readout").textContent = "Choose some flows in the matrix to see what they would get together.";
draw();
if (data.refresh_s) setTimeout(refresh, 1000 * data.refresh_s, data.refresh_s, "");

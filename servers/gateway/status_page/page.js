// Everything from the cluster enters the page through `fill`, as text or as an attribute's value.

const POLL_MS = 2000;
const HISTORY_MS = 120_000;
const MAX_CLIENTS = 200;
const MAX_LANES = 64;

const samples = []; // {at, rates by server}
const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat());
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const note = (...children) => html("p", { class: "quiet" }, ...children);

function size(bytes) {
  if (bytes == null) return "–";
  const power = Math.min(6, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTPE"[power - 1]}iB` : `${Math.round(bytes)} B`;
}
function duration(seconds) {
  const [unit, length] = [["d", 86_400], ["h", 3600], ["min", 60]].find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${Math.floor(seconds / length)} ${unit}`;
}
const count = (number) => (number == null ? "–" : Math.round(number).toLocaleString("en"));

function table(head, rows, textColumns) {
  const cells = (tag, row) => row.map((cell, i) => html(tag, textColumns.includes(i) ? { class: "text" } : {}, cell));
  return html("table", {}, html("tr", {}, cells("th", head)), rows.map((row) => html("tr", {}, cells("td", row))));
}

// Servers

function capacityBar({ capacity_bytes: capacity, used_bytes: used, free_bytes: free }) {
  const percent = (bytes) => `${capacity ? Math.max(0, (100 * bytes) / capacity) : 0}%`;
  const other = capacity == null ? null : Math.max(0, capacity - free - used);
  const key = (kind, label) => html("span", {}, html("i", { class: kind }), label);
  return [
    svg("svg", { class: "capacity", role: "img", "aria-label": "Capacity" },
      svg("rect", { class: "other", height: 10, width: percent(capacity - free) }),
      svg("rect", { class: "used", height: 10, width: percent(used) })),
    html("p", { class: "legend quiet" },
      key("used", `${size(used)} used`), key("other", `${size(other)} other data`),
      key("free", `${size(free)} free of ${size(capacity)}`)),
  ];
}

function throughputChart(name, top) {
  const [width, ceiling, floor] = [320, 16, 86];
  const now = samples.at(-1).at;
  const line = (counter, kind) => {
    let steps = "", joined = false;
    for (const { at, rates } of samples) {
      if (rates[name]) {
        const x = (width - 2) * (1 - (now - at) / HISTORY_MS), y = floor - ((floor - ceiling) * rates[name][counter]) / top;
        steps += `${joined ? "L" : "M"}${x.toFixed(1)},${y.toFixed(1)}h0`;
      }
      joined = Boolean(rates[name]);
    }
    return svg("path", { class: kind, d: steps });
  };
  return svg("svg", { class: "throughput", viewBox: `0 0 ${width} 102`, role: "img", "aria-label": "Throughput" },
    [ceiling, floor].map((y) => svg("line", { class: "axis", x2: width, y1: y, y2: y })),
    svg("text", { y: ceiling - 4 }, `${size(top)}/s`),
    svg("text", { y: 100 }, `${HISTORY_MS / 60_000} min ago`),
    svg("text", { x: width, y: 100, "text-anchor": "end" }, "now"),
    line("read_bytes", "read"), line("written_bytes", "write"));
}

function drawServers(cluster) {
  // One scale for all, so that an uneven load shows.
  let top = 1 << 20;
  for (const { rates } of samples) {
    for (const rate of Object.values(rates)) while (top < Math.max(rate.read_bytes, rate.written_bytes)) top *= 2;
  }
  byId("servers").replaceChildren(...cluster.file_servers.map((server) => {
    const rates = samples.at(-1).rates[server.name];
    return html("article", { class: "card" },
      html("div", { class: "row" },
        html("h3", {}, server.name), html("span", { class: `badge ${server.state}` }, server.state)),
      html("div", { class: "quiet" }, server.address),
      capacityBar(server),
      throughputChart(server.name, top),
      html("div", { class: "row" },
        html("span", { class: "read" }, `Read ${rates ? `${size(rates.read_bytes)}/s` : "–"}`),
        html("span", { class: "write" }, `Write ${rates ? `${size(rates.written_bytes)}/s` : "–"}`)));
  }));
}

// Clients

function drawClients({ clients, rates }) {
  const load = ({ id }) => (rates.clients[id]?.read_bytes ?? 0) + (rates.clients[id]?.written_bytes ?? 0);
  const rows = [...clients].sort((a, b) => load(b) - load(a)).slice(0, MAX_CLIENTS).map((client) => {
    const rate = rates.clients[client.id] ?? {}, { hits, misses, revocations } = client.counters;
    return [
      String(client.id), client.name, client.connected ? "connected" : `away ${count(client.silent_s)} s`,
      size(rate.read_bytes), size(rate.written_bytes), count(rate.metadata_requests),
      hits + misses ? `${Math.round((100 * hits) / (hits + misses))}%` : "–", count(revocations), count(client.inodes),
    ];
  });
  const head = ["Id", "Name", "State", "Read/s", "Write/s", "Metadata/s", "Cache hits", "Revocations", "Inodes"];
  byId("clients").replaceChildren(rows.length ? table(head, rows, [1, 2]) : note("No clients."));
  if (clients.length > rows.length) byId("clients").append(note(`The busiest ${rows.length} of ${clients.length}.`));
}

function drawHealth(health, problems, nextSteps = []) {
  fill(byId("health"), { class: `badge ${health}` }, []).textContent = health;
  byId("problems").replaceChildren(...problems.map((problem, i) =>
    html("li", {}, problem, nextSteps[i] ? html("div", { class: "quiet" }, nextSteps[i]) : [])));
  document.body.classList.toggle("stale", health === "down");
  document.title = `pfsfuse: ${health}`;
}

function drawCluster(cluster) {
  const at = Date.now();
  samples.push({ at, rates: Object.assign(Object.create(null), cluster.rates.file_servers) });
  while (samples[0].at < at - HISTORY_MS) samples.shift();
  const active = cluster.metadata_servers.find((server) => server.active);
  byId("summary").textContent = `Cluster ${cluster.cluster} · ${size(cluster.used_bytes)} used, ` +
    `${size(cluster.free_bytes)} free · ${count(cluster.inodes)} inodes · ` +
    (cluster.backup_age_s == null ? "no automatic backup" : `backup ${duration(cluster.backup_age_s)} old`) +
    (cluster.rebalancing ? " · rebalancing" : "") + (active ? ` · ${active.name} at ${active.address}` : "");
  drawHealth(cluster.health, cluster.problems, cluster.next_steps);
  drawServers(cluster);
  drawClients(cluster);
}

// One file: a lane for each server, each holder of tokens and each holder of locks, over one axis of bytes.

const [LEFT, TRACK, LANE] = [300, 780, 22];

function stripeLanes({ stripe_size: stripe, columns }, fileBytes, shownBytes) {
  const round = stripe * columns.length;
  const tooFine = (TRACK * stripe) / shownBytes < 2;
  return [...new Set(columns.flat())].sort().map((server) => {
    const bars = [];
    columns.forEach((servers, column) => {
      if (!servers.includes(server)) return;
      if (tooFine) return void bars.push({ kind: "stripe", start: 0, end: fileBytes, opacity: 1 / columns.length });
      for (let start = column * stripe; start < fileBytes; start += round) {
        bars.push({ kind: "stripe", start, end: Math.min(start + stripe, fileBytes) });
      }
    });
    return { label: server, bars };
  });
}

function tokenLanes({ holders, layout }) {
  const bars = (kind, ranges) =>
    ranges.map(([start, end]) => ({ kind, start: start * layout.block_size, end: (end ?? Infinity) * layout.block_size }));
  return holders.filter(({ read, write }) => read.length + write.length)
    .map(({ client, name, read, write }) => ({ label: `${client} ${name}`, bars: [...bars("read", read), ...bars("write", write)] }));
}

const lockLanes = ({ locks }) => locks.map(({ client, call, kind, pid, range: [start, end] }) =>
  ({ label: `${client} ${kind} ${call}, process ${pid}`, bars: [{ kind: "lock", start, end: end ?? Infinity }] }));

function picture(lanes, shownBytes) {
  const x = (bytes) => LEFT + TRACK * Math.min(1, bytes / shownBytes);
  const bottom = lanes.length * LANE;
  const drawBar = ({ kind, start, end, opacity = 1 }, y) => svg("rect",
    { class: kind, x: x(start), y, opacity, height: LANE - 6, width: Math.max(1, x(end) - x(start) + (end > shownBytes ? 30 : 0)) },
    svg("title", {}, `${kind}: ${size(start)} to ${end === Infinity ? "the end" : size(end)}`));
  const drawLane = ({ label, bars }, i) => svg("g", {},
    svg("text", { class: "label", y: i * LANE + 13 }, svg("title", {}, label), label.length > 40 ? `${label.slice(0, 18)}…${label.slice(-21)}` : label),
    svg("rect", { class: "lane", x: LEFT, y: i * LANE, width: TRACK, height: LANE - 6 }),
    bars.map((bar) => drawBar(bar, i * LANE)));
  const tick = (position, label) => svg("text", { x: position, y: bottom + 10, "text-anchor": "middle" }, label);
  return svg("svg", { viewBox: `0 0 ${LEFT + TRACK + 48} ${bottom + 16}`, role: "img", "aria-label": "Stripes and tokens" },
    lanes.map(drawLane),
    [0, 0.25, 0.5, 0.75, 1].map((part) => tick(LEFT + TRACK * part, size(shownBytes * part))),
    tick(LEFT + TRACK + 38, "∞"));
}

function drawFile(file) {
  const parts = [], { layout } = file;
  if (layout) {
    const tokens = tokenLanes(file);
    // A writer may be ahead of the committed size.
    const shownBytes = tokens.flatMap(({ bars }) => bars).flatMap(({ start, end }) => [start, end])
      .filter(Number.isFinite).reduce((a, b) => Math.max(a, b), Math.max(file.size, layout.block_size));
    const held = [...tokens, ...lockLanes(file)];
    parts.push(
      note(`Inode ${file.inode} · ${size(file.size)} committed · stripes of ${size(layout.stripe_size)} · ` +
        `width ${layout.columns.length} · replicas ${layout.columns[0].length}`),
      picture([...stripeLanes(layout, file.size, shownBytes), ...held.slice(0, MAX_LANES)], shownBytes),
      note("■ stripe \u2003", html("span", { class: "read" }, "■ read token \u2003"),
        html("span", { class: "write" }, "■ write token \u2003"), html("span", { class: "lock" }, "■ lock")));
    if (held.length > MAX_LANES || !file.complete) parts.push(note("There is more than fits here; see pfs tokens."));
  } else {
    parts.push(note(`Inode ${file.inode} is no regular file, so it has no stripes. Clients that hold it: ${file.holders.length}.`));
  }
  const waiters = file.waiters.slice(0, MAX_CLIENTS).map(({ client, name, wants }) => [String(client), name, wants]);
  if (waiters.length) parts.push(table(["Waiting", "Name", "Wants"], waiters, [1, 2]));
  byId("file").replaceChildren(...parts);
}

// Asking

async function ask(route) {
  // Not relative to the document's address, which may carry a password; fetch refuses those.
  const response = await fetch(`${location.origin}${location.pathname}${route}`);
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

async function refreshFile() {
  const query = location.search; // passed on as it is, so that it can name any bytes
  if (!new URLSearchParams(query).get("path")) return byId("file").replaceChildren();
  try {
    const file = await ask(`file${query}`);
    if (query === location.search) drawFile(file);
  } catch (error) {
    if (query === location.search) byId("file").replaceChildren(html("p", { class: "error" }, error.message));
  }
}

async function poll() {
  try {
    drawCluster(await ask("cluster"));
    await refreshFile();
  } catch (error) {
    if (samples.length) samples.at(-1).rates = Object.create(null); // breaks the lines
    drawHealth("down", [error instanceof TypeError ? "the gateway does not answer" : error.message]);
  }
  setTimeout(poll, POLL_MS);
}

byId("path").value = new URLSearchParams(location.search).get("path") ?? "";
byId("choose").addEventListener("submit", (event) => {
  event.preventDefault();
  history.replaceState(null, "", `?${new URLSearchParams({ path: byId("path").value })}`);
  refreshFile();
});
poll();

// The status page. All that it shows goes in as text nodes, since much of it comes from the network.
"use strict";

const PERIOD_MS = 1000;
const PATIENCE_MS = 5000;
const SAMPLES = 60;
const MOST_SESSIONS = 200;
const ALARMS = {
  "clock-wrong": ["bad", "The clock is wrong"],
  "certificate-expired": ["bad", "Certificate expired"],
  "radio-down": ["bad", "Radio down"],
  "client-failing": ["bad", "Client not registered"],
  "state-not-writable": ["bad", "State cannot be stored"],
  "firewall-failing": ["bad", "Firewall cannot be set"],
  "interface-failing": ["bad", "Interface cannot be set up"],
  "reload-refused": ["warn", "Reload refused"],
  "crl-expired": ["warn", "Revocation list overdue"],
  "certificate-expiring": ["warn", "Certificate expires soon"],
  "crl-expiring": ["warn", "Revocation list due soon"],
};

// Each session's counters over the last minute, by its id.
let samples = new Map();
let latest = null;

async function poll() {
  if (!document.hidden) {
    try {
      const answer = await fetch("status.json", { signal: AbortSignal.timeout(PATIENCE_MS) });
      if (!answer.ok) throw new Error(await answer.text());
      latest = await answer.json();
      sample(latest);
      render(latest);
      document.body.classList.remove("stale");
    } catch (error) {
      document.body.classList.add("stale");
      const last = latest ? ` What is shown is from ${clock(latest.time)}.` : "";
      verdict("bad", "The gateway does not answer", `Trying again (${error.message}).${last}`);
    }
  }
  setTimeout(poll, PERIOD_MS);
}

function sample(status) {
  samples = new Map(status.sessions.map(({ sessionId, sentBytes, receivedBytes }) => {
    const earlier = (samples.get(sessionId) ?? []).slice(-SAMPLES);
    return [sessionId, [...earlier, { at: status.uptimeSeconds, sentBytes, receivedBytes }]];
  }));
}

function render(status) {
  summary(status);
  show("alarms", status.alarms.map(alarm));
  show("radios", status.radios.map(radio));
  show("domains", domains(status));
  show("sessions", sessions(status));
  show("applications", applications(status));
  show("events", events(status));
  show("packets", packets(status.counters));
  show("certificates", certificates(status));
}

function summary(status) {
  const share = (all, holds) => `${all.filter(holds).length} of ${all.length}`;
  const line = `${share(status.radios, it => it.up)} radios up · ` +
    `${share(status.clients, it => it.ready)} clients ready · ${count(status.sessions.length, "session")}`;
  const alarms = count(status.alarms.length, "alarm");
  const served = status.clients.length ? status.clients.some(it => it.ready) : status.radios.some(it => it.up);
  if (!served) verdict("bad", "No service", line);
  else if (status.targetDomain) verdict("warn", `Changing to ${status.targetDomain}`, line);
  else if (!status.ready) verdict("warn", "Partly in service", line);
  else if (status.alarms.length) verdict("warn", `In service, with ${alarms}`, line);
  else verdict("good", "In service", line);

  const facts = [
    ["Train", status.trainData["train-number"]],
    ["Vehicle", status.trainData["vehicle-number"]],
    ["ETCS id", status.trainData["etcs-id"]],
    ["Position", status.location && (status.location.problem ?? "received")],
    ["Serving domain", status.servingDomain],
    ["Clock", `${day(status.time)} ${clock(status.time)}`],
    ["Running for", span(status.uptimeSeconds)],
    ["Version", status.version],
  ];
  show("facts", facts.filter(([, value]) => value).map(fact => el("div", "", term(fact))));
}

function verdict(tone, headline, line) {
  document.title = `${headline} – FRMCS gateway`;
  show("verdict", [el("p", `headline ${tone}`, headline), el("p", "", line)]);
}

function alarm({ kind, subject, detail, since }) {
  const [tone, title] = ALARMS[kind] ?? ["warn", kind];
  const heading = el("h3", "", kind === "clock-wrong" ? title : `${title}: ${subject}`);
  const start = el("time", "faint", `since ${day(since)} ${clock(since)}`);
  return el("div", `alarm ${tone}`, el("div", "title", heading, start), el("p", "", detail));
}

function radio(it) {
  const facts = [
    ["Network", it.plmn && (it.domain ? `${it.plmn} (${it.domain})` : it.plmn)],
    ["Cell", it.cell],
    ["Addresses", it.addresses.join(", ")],
    ["Carries", it.up && `${count(it.legs, "tunnel")}, MTU ${it.mtu}`],
  ];
  return el("div", "panel radio",
    el("div", "title", el("h3", "", it.name), it.up ? pill("good", "up") : pill("bad", "down")),
    signal(it),
    it.problem && el("p", "bad", it.problem),
    el("dl", "", facts.filter(([, value]) => value).map(term)));
}

function signal({ rsrpDbm, rsrqDb, sinrDb, signalPercent }) {
  if (rsrpDbm === null && signalPercent === null) return null;
  const [value, steps, unit] = rsrpDbm === null
    ? [signalPercent, [1, 20, 40, 60, 80], "%"]
    : [rsrpDbm, [-125, -115, -105, -95, -85], "dBm"];
  const lit = steps.filter(step => value >= step).length;
  const bars = steps.map((_, index) => svg("rect", {
    class: index < lit ? "lit" : "", x: index * 7, y: 16 - index * 4, width: 5, height: 6 + index * 4, rx: 1,
  }));
  const quality = [["RSRQ", rsrqDb], ["SINR", sinrDb]].filter(([, level]) => level !== null);
  return el("div", `signal ${lit > 2 ? "good" : lit > 1 ? "warn" : "bad"}`,
    svg("svg", { class: "bars", width: 33, height: 22, role: "img", "aria-label": `${lit} of 5` }, bars),
    el("b", "", `${value} ${unit}`),
    el("span", "faint", quality.map(([name, level]) => `${name} ${level} dB`).join(" · ")));
}

function domains(status) {
  const state = name => name === status.servingDomain ? pill("good", "serving")
    : name === status.targetDomain && pill("warn", "target");
  return table(["Domain", "PLMN", ""], status.domains.map(it => [
    [el("b", "", it.name), note(it.sipDomain + (it.home ? " · home domain" : ""))],
    it.plmn,
    state(it.name),
  ]));
}

function sessions(status) {
  const all = status.sessions;
  // Those in trouble come first, so that a long list does not hide them.
  const shown = [...all].sort((a, b) => (a.state === "open") - (b.state === "open")).slice(0, MOST_SESSIONS);
  const rows = shown.map(it => {
    const history = samples.get(it.sessionId);
    const traffic = key => [el("b", "", rate(history, key)), note(`${scaled(it[key], "B")} in all`)];
    return [
      el("b", "", it.application),
      [`${it.outgoing ? "to" : "from"} ${it.remoteId}`, it.destination && note(`${it.local} ↔ ${it.destination}`)],
      [pill({ open: "good", suspended: "bad" }[it.state] ?? "warn", it.state), note(it.problem, "bad")],
      [it.radio, note(it.domain)],
      traffic("sentBytes"),
      traffic("receivedBytes"),
      trend(history),
    ];
  });
  const columns = ["Application", "Far end", "State", "Path", "Sending", "Receiving", "Last minute"];
  const more = all.length - shown.length;
  return [table(columns, rows, "No session is open."), more > 0 && el("p", "none", `and ${more} more`)];
}

// Bits a second between two samples.
function speed(from, to, key) {
  return 8 * (to[key] - from[key]) / (to.at - from.at);
}

function rate(history, key) {
  const recent = history.slice(-4);
  return recent.length < 2 ? "…" : scaled(speed(recent[0], recent.at(-1), key), "bit/s");
}

function trend(history) {
  const rates = history.slice(1).map((to, index) =>
    speed(history[index], to, "sentBytes") + speed(history[index], to, "receivedBytes"));
  const top = Math.max(1, ...rates);
  const points = rates.map((value, index) =>
    `${2 * (SAMPLES - rates.length + index)},${(31 - 28 * value / top).toFixed(1)}`);
  return svg("svg", { class: "trend", width: 2 * SAMPLES, height: 33 }, [svg("polyline", { points: points.join(" ") })]);
}

function applications(status) {
  const rows = status.applications.flatMap(app => {
    const own = it => it.application === app.name;
    const first = [
      [el("b", "", app.name), " ", el("span", "faint", `${app.category}, ${app.coupling}`)],
      binding(app, status.bindings.find(own)),
    ];
    const clients = status.clients.filter(own).map(client);
    if (!clients.length) return [[...first, el("span", "faint", app.coupling === "tight" ? "its own" : "none"), "", "", ""]];
    return clients.map((cells, index) => [...(index ? ["", ""] : first), ...cells]);
  });
  return table(["Application", "Binding", "MC user", "Client", "Path", "Functional aliases"], rows);
}

function binding(app, it) {
  if (app.coupling === "super-loose") return el("span", "faint", "needs none");
  if (!it) return pill("idle", "not bound");
  if (!it.streamOpen) return pill("warn", "stream closed");
  return it.available ? pill("good", "bound") : pill("warn", "bound, no service");
}

function client(it) {
  const aliases = Object.entries(it.aliases).map(([alias, state]) =>
    state === "active" ? el("span", "alias", alias) : el("span", "alias warn", `${alias}: ${state}`));
  return [
    it.mcId,
    it.ready ? pill("good", "ready") : [pill("bad", "not ready"), note(it.problem, "bad")],
    it.radio ? `${it.domain} by ${it.radio}` : it.domain,
    aliases,
  ];
}

function events(status) {
  const warningsOnly = document.getElementById("warnings-only").checked;
  const rows = status.events.filter(it => !warningsOnly || it.level !== "INFO").map(it => [
    el("time", "", day(it.time) === day(status.time) ? clock(it.time) : `${day(it.time)} ${clock(it.time)}`),
    [
      el("span", { WARN: "warn", ERROR: "bad" }[it.level] ?? "", it.level === "INFO" ? "" : "⚠ ", it.message),
      el("span", "faint", " ", it.fields.map(([name, value]) => `${name}: ${value}`).join(" · ")),
    ],
  ]);
  return table(["Time", "Event"], rows, "Nothing to report.");
}

function packets(counters) {
  const dropped = Object.entries(counters.dropped).map(([reason, number]) =>
    [el("span", "warn", `Dropped: ${reason}`), String(number), ""]);
  return table(["Since the start", "Packets", "Size"], [
    ["Sent", String(counters.sentPackets), scaled(counters.sentBytes, "B")],
    ["Received", String(counters.receivedPackets), scaled(counters.receivedBytes, "B")],
    ...dropped,
  ]);
}

function certificates(status) {
  const soonest = [...status.certificates].sort((a, b) => Date.parse(a.notAfter) - Date.parse(b.notAfter));
  return table(["Setting", "Valid until"], soonest.map(it => {
    const setting = el("span", "", it.setting);
    setting.title = it.subject;
    return [setting, el("time", Date.parse(it.notAfter) < Date.parse(status.time) ? "bad" : "", day(it.notAfter))];
  }));
}

// Replaces only what differs, so that a selection and a scroll position last.
function show(id, content) {
  patch(document.getElementById(id), el("div", "", content));
}

function patch(old, fresh) {
  const wanted = [...fresh.childNodes];
  wanted.forEach((node, index) => {
    const present = old.childNodes[index];
    if (!present) old.append(node);
    else if (present.isEqualNode(node)) return;
    else if (present.cloneNode().isEqualNode(node.cloneNode())) patch(present, node);
    else present.replaceWith(node);
  });
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
}

function el(tag, classes, ...children) {
  const element = document.createElement(tag);
  if (classes) element.className = classes;
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

function svg(tag, attributes, children = []) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function table(columns, rows, ifNone = "None.") {
  if (!rows.length) return el("p", "none", ifNone);
  const row = (tag, cells) => el("tr", "", cells.map(cell => el(tag, "", cell)));
  return el("table", "", el("thead", "", row("th", columns)), el("tbody", "", rows.map(cells => row("td", cells))));
}

const term = ([name, value]) => [el("dt", "", name), el("dd", "", value)];
const pill = (tone, text) => el("span", `pill ${tone}`, text);
const note = (text, tone = "faint") => text && el("span", `note ${tone}`, text);
const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
const day = time => time.slice(0, 10);
const clock = time => time.slice(11, 19);

function scaled(value, unit) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, value)) / 3));
  const number = value / 1000 ** power;
  return `${number.toFixed(power && number < 100 ? 1 : 0)} ${["", "k", "M", "G", "T"][power]}${unit}`;
}

function span(seconds) {
  const [days, hours, minutes] = [seconds / 86400, seconds / 3600 % 24, seconds / 60 % 60].map(Math.floor);
  if (days) return `${days} d ${hours} h`;
  return hours ? `${hours} h ${minutes} min` : `${minutes} min ${Math.floor(seconds % 60)} s`;
}

document.getElementById("warnings-only").addEventListener("change", () => latest && render(latest));
poll();

"use strict";

const POLL_MS = 1000;
/** Figures, and a store, that haven't answered for this long are marked. */
const OLD_MS = 3000;
const WINDOW_MS = 120_000;
const TIMEOUT_MS = 70_000;
const BASE = location.pathname.replace(/\/+$/, "");

/** @typedef {{ time: number, cached: number, handled: number }} Sample Totals at one moment. */

const TOKEN_KEY = `token for ${BASE}`;

/** It is kept for this tab, so a reload stays signed in, and closing the tab signs out. */
let token = sessionStorage.getItem(TOKEN_KEY) ?? "";
/** When the figures last came, and the prefix of the cache that they are of. */
let heardAt = 0;
let prefix = "";
/** When the unanswered question to the store was sent, and whether the one before it failed. */
let probe = { askedAt: 0, hasFailed: false };
let isStoreAvailable = true;
/** @type {Sample[]} */
let samples = [];
/** Counts sign-ins and sign-outs, each of which ends the polling before it. */
let session = 0;

/** The page's words for the API's codes. */
const ERRORS = {
  url: "Type a whole URL, or a path that starts with a slash.",
  header: "Write each header on a line of its own, as name: value.",
  headers: "That is too many headers. Give at most 32.",
  name: "Type a name.",
  path: "A path starts with a slash, as in /products/7. A whole URL will do too.",
  route: "Type a route as the table of routes shows it, such as /products/{id}. Values have no TTL to override, and at most 256 pauses and TTLs can be on.",
  seconds: "Type the TTL as a number of seconds.",
  store: "The store doesn't answer, so this can't be told just now.",
  "will-retry": "Not confirmed yet: the store doesn't answer. It applies on this instance, and will be sent again until the store has it. Keep this instance running.",
};
const KINDS = { tags: "a tag", namespaces: "a namespace", paths: "a path" };

/** @typedef {{ path: string, verb: string, done: string, effect: string }} Ending */
/** @type {Ending} */
const INVALIDATE = {
  path: "/invalidate", verb: "Invalidate", done: "Invalidated",
  effect: "Every instance will run its handlers again until the cache has refilled.",
};
/** @type {Ending} */
const EXPIRE = {
  path: "/expire", verb: "Expire", done: "Expired",
  effect: "Every entry becomes stale. Routes with a stale window refresh in the background, and the others miss.",
};

/** @param {string} id @returns {any} */
const byId = (id) => document.getElementById(id);

/**
 * Text only ever enters the page as text.
 * @param {string} tag @param {string} className @param {...(Node | string)} children
 */
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** @param {[string, string][]} pairs */
const facts = (pairs) => pairs.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)]);

/**
 * Replaces only what differs, which keeps a selection and spares screen readers.
 * @param {Element} parent @param {Node[]} children
 */
function update(parent, children) {
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

/** @param {string} id @param {string} text */
const setText = (id, text) => update(byId(id), [document.createTextNode(text)]);

/** @param {string} text */
const plain = (text) => text.replaceAll("`", "");
/** @param {number} seconds */
const ago = (seconds) => (seconds < 1 ? "just now" : `${duration(Math.round(seconds))} ago`);
/** @param {number} value */
const count = (value) => value.toLocaleString("en");
/** @param {number} share */
const percent = (share) => `${(Math.floor(share * 1000) / 10).toFixed(1)}%`;

/** @param {number} value @param {[number, string][]} units Largest first. */
function scaled(value, units) {
  const [size, unit] = units.find(([size]) => value >= size) ?? units.at(-1);
  return `${(value / size).toLocaleString("en", { maximumSignificantDigits: 3 })} ${unit}`;
}

/** @param {number} seconds */
const duration = (seconds) => scaled(seconds, [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"], [0.001, "ms"]]);
/** @param {number} size */
const bytes = (size) => scaled(size, [[2 ** 30, "GiB"], [2 ** 20, "MiB"], [1024, "KiB"], [1, "B"]]);

/**
 * Calls an admin route. A failure is thrown with its status.
 * @param {string} path @param {object} [body] @param {number} [patience]
 */
async function call(path, body, patience = TIMEOUT_MS) {
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const post = body && { method: "POST", body: JSON.stringify(body), headers: { ...headers, "content-type": "application/json" } };
  const response = await fetch(location.origin + BASE + path, { headers, signal: AbortSignal.timeout(patience), ...post });
  const answer = await response.json().catch(() => null);
  if (response.ok && answer) return answer;
  throw Object.assign(new Error(answer?.error ?? `the answer was ${response.status}`), { status: response.status, code: answer?.code });
}

/** @param {any} error */
function explain(error) {
  if (error.name === "TimeoutError") return "The app didn't answer in time.";
  if (!error.status) return "The app can't be reached.";
  return ERRORS[error.code] ?? `The app refused that (${error.status}): ${plain(error.message)}`;
}

/** @param {boolean} signedIn */
function show(signedIn) {
  byId("sign-in").hidden = signedIn;
  byId("dashboard").hidden = byId("health").hidden = !signedIn;
  byId("sign-out").hidden = !signedIn || !token;
  if (!signedIn) byId("token").focus();
}

/** @param {string} why */
function signOut(why) {
  session += 1;
  token = "";
  sessionStorage.removeItem(TOKEN_KEY);
  [samples, heardAt] = [[], 0];
  byId("confirm").close();
  byId("trouble").hidden = true;
  for (const result of document.querySelectorAll(".result")) result.replaceChildren();
  for (const field of document.querySelectorAll("#dashboard input, #dashboard textarea")) field.value = "";
  setText("sign-in-result", why);
  show(false);
}

async function keepPolling() {
  const own = ++session;
  while (own === session) {
    const result = await call("/stats", undefined, OLD_MS).catch((error) => error);
    if (own !== session) return;
    const failed = result instanceof Error;
    if (failed && result.status === 401) return signOut(token && "That token was not accepted.");
    byId("trouble").hidden = !failed;
    if (failed) setText("trouble", `The figures can't be read. ${explain(result)}`);
    else render(result);
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

/** Without traffic nothing else would notice an outage. */
async function probeStore() {
  if (probe.askedAt) return;
  probe.askedAt = Date.now();
  probe = { hasFailed: await call("/health").then(() => false, (error) => error.code === "store"), askedAt: 0 };
}

/** It runs by the clock, since an app or a store that is frozen gives no answer to react to. */
function showHealth() {
  if (!heardAt) return;
  const isOld = Date.now() - heardAt > OLD_MS;
  const isSilent = probe.askedAt > 0 && Date.now() - probe.askedAt > OLD_MS;
  const trouble = [
    isOld && `These figures are old: they are from ${new Date(heardAt).toLocaleTimeString()}`,
    (!isStoreAvailable || probe.hasFailed) && "Store is down: answering uncached",
    isSilent && "Store doesn't answer",
  ].find(Boolean);
  setText("health", trouble ?? "Store is up");
  byId("health").className = `badge ${trouble ? "bad" : "good"}`;
  byId("dashboard").classList.toggle("old", isOld);
}

/** @param {any} stats */
function render(stats) {
  show(true);
  if (token) sessionStorage.setItem(TOKEN_KEY, token);
  [heardAt, prefix, isStoreAvailable] = [Date.now(), stats.prefix, stats.store_available];
  probeStore();
  showHealth();
  setText("prefix", prefix);
  renderControls(stats);
  for (const list of ["latest", "frequent"]) update(byId(list), stats[`${list}_invalidations`].map(invalidationRow));
  byId("invalidations").hidden = stats.latest_invalidations.length === 0;
  setText("ratio", stats.requests ? percent(stats.hit_ratio) : "–");
  setText("requests", count(stats.requests));
  setText("saved", duration(stats.time_saved_seconds));
  setText("held", bytes(stats.local_bytes));

  const routes = Object.entries(stats.routes).sort(([, a], [, b]) => b.requests - a.requests);
  update(byId("routes"), routes.map(([pattern, route]) => routeRow(pattern, route, stats)));
  byId("no-routes").hidden = routes.length > 0;

  setText("shadow", `Shadow mode: the handlers answered ${count(stats.shadowed)} of these requests. Their figures say what the cache would have done.`);
  byId("shadow").hidden = stats.shadowed === 0;

  const audited = Object.entries(stats.audited_routes).sort(([, a], [, b]) => b.mismatches - a.mismatches);
  update(byId("audits"), audited.map(([pattern, audits]) => auditRow(pattern, audits)));
  byId("audits-card").hidden = audited.length === 0;

  const searched = Object.entries(stats.semantic_routes ?? {});
  update(byId("semantic"), searched.map(([pattern, hits]) => semanticRow(pattern, hits)));
  byId("semantic-card").hidden = searched.length === 0;

  byId("postgres-card").hidden = !stats.postgres;
  if (stats.postgres) {
    const { lag_seconds: lag, standby_lag_seconds: standbyLag, problems } = stats.postgres;
    update(byId("postgres"), facts([["Lag", duration(lag)], ["Waiting for a standby", standbyLag ? duration(standbyLag) : "No"]]));
    setText("postgres-problems", problems.join(". "));
  }

  const writes = Object.entries(stats.write_queues ?? {});
  update(byId("writes"), writes.map(([name, queue]) => writeRow(name, queue)));
  byId("writes-card").hidden = writes.length === 0;

  const queues = Object.entries(stats.fill_queues);
  update(byId("queues"), queues.map(([pattern, queue]) => queueRow(pattern, queue)));
  byId("queues-card").hidden = queues.length === 0;

  const latency = stats.store_latency;
  const under = (seconds) => (latency.count ? `under ${duration(seconds)}` : "–");
  update(byId("store"), facts([
    ["Hits in this process", count(stats.local_hits)],
    ["Hits from the store", count(stats.shared_hits)],
    ["Calls", count(latency.count)],
    ["Errors", count(stats.store_errors)],
    ["Median call", under(latency.p50_seconds)],
    ["99th percentile", under(latency.p99_seconds)],
    ["Invalidations", count(stats.invalidations)],
    ["Failed invalidations", count(stats.failed_invalidations)],
    ...(stats.purges + stats.failed_purges ? [["CDN purges", count(stats.purges)], ["Failed CDN purges", count(stats.failed_purges)]] : []),
  ]));
  drawCharts(stats);
}

/** @param {string} pattern @param {any} route @param {any} stats */
function routeRow(pattern, route, { explanations, cures }) {
  const recentFirst = Object.entries(route.seconds_since_reasons).sort(([, a], [, b]) => a - b);
  const reason = ([name, seconds]) => element("p", "reason",
    element("code", "", name), ` × ${count(route.reasons[name])}, last ${ago(seconds)}`,
    element("span", "quiet", plain(`${explanations[name]} ${cures[name] ?? ""}`)));
  const cells = [count(route.requests), percent(route.hit_ratio), count(route.misses), count(route.bypasses), duration(route.time_saved_seconds)];
  return row(pattern, cells, recentFirst.map(reason));
}

/** @param {any} seen */
function invalidationRow({ kind, name, route, is_soft: isSoft, count: times, seconds_since: seconds }) {
  return row(name || `(${kind})`, [isSoft ? `${kind}, softly` : kind, count(times), ago(seconds)], [route]);
}

/** @param {any} stats */
function renderControls(stats) {
  const item = (text, verb, path, body) => {
    const button = element("button", "", verb);
    Object.assign(button, { type: "button", ariaLabel: `${verb}: ${text}` });
    Object.assign(button.dataset, { path, body: JSON.stringify(body) });
    return element("li", "", element("span", "", text), button);
  };
  const items = [
    ...(stats.is_paused ? [item("Everything is paused", "Resume everything", "/resume", { all: true })] : []),
    ...stats.paused_routes.map((route) => item(`${route} is paused`, "Resume", "/resume", { route })),
    ...Object.entries(stats.ttl_overrides).map(([route, seconds]) =>
      item(`${route} has a TTL of ${duration(seconds)}`, "Use its own", "/ttl", { route, seconds: null })),
  ];
  update(byId("in-effect"), items);
  byId("in-effect-card").hidden = items.length === 0;
  if (stats.routes) update(byId("known-routes"), Object.keys(stats.routes).map((route) => element("option", "", route)));
}

/** @param {string} pattern @param {any} audits */
function auditRow(pattern, { count: checked, mismatches, latest }) {
  const figures = [count(checked), count(mismatches), checked ? percent(mismatches / checked) : "–"];
  if (!latest) return row(pattern, figures, ["–"]);
  const details = [
    latest.cached_status !== latest.handler_status && `The status is ${latest.handler_status}, and was ${latest.cached_status}.`,
    latest.first_difference !== null && `The bodies first differ at byte ${count(latest.first_difference)}.`,
    `The entry was ${duration(latest.age_seconds)} old. Tags: ${latest.tags.join(", ") || "none"}.`,
    latest.headers.length > 0 && `Headers that differ: ${latest.headers.join(", ")}.`,
    `Likely cause: ${plain(latest.advice)}.`,
  ];
  return row(pattern, figures, [element("code", "bad", latest.cause), ...details.filter(Boolean).map((text) => element("span", "quiet", text))]);
}

/** @param {string} pattern @param {any} hits */
function semanticRow(pattern, hits) {
  const scores = hits.count ? `${hits.mean_score.toFixed(3)} / ${hits.lowest_score.toFixed(3)}` : "–";
  const misses = Object.entries(hits.misses).sort(([, a], [, b]) => b - a);
  const reasons = misses.map(([reason, times]) => element("span", "quiet", element("code", "", reason), ` × ${count(times)}`));
  return row(pattern, [count(hits.count), scores, duration(hits.time_saved_seconds)], reasons.length ? reasons : ["–"]);
}

/** @param {string} name @param {any} queue */
function writeRow(name, queue) {
  const figures = [count(queue.depth), queue.depth ? duration(queue.oldest_age_seconds) : "–", count(queue.set_aside)];
  const remarks = [
    `${count(queue.accepted)} accepted, ${count(queue.refused)} refused, ${count(queue.written)} written. Failures: ${count(queue.failures)}.`,
    queue.unknown_fields > 0 && `Records with a field that this instance lacks: ${count(queue.unknown_fields)}.`,
    queue.set_aside > 0 && "List what is set aside with set_aside() in the app, and retry or discard each.",
    queue.depth > 0 && queue.figures_age_seconds > 7 && `These figures are old: its store last answered ${ago(queue.figures_age_seconds)}.`,
    !queue.is_durable && "Not known to be durable: a restart of its store may lose it.",
  ];
  return row(name, figures, remarks.filter(Boolean).map((text) => element("span", "quiet", text)));
}

/** @param {string} pattern @param {any} queue */
function queueRow(pattern, { length, limit, waits }) {
  const times = `half under ${duration(waits.p50_seconds)}, 99% under ${duration(waits.p99_seconds)}`;
  return row(pattern, [count(length), limit === null ? "none" : count(limit), count(waits.count)], [waits.count ? times : "–"]);
}

/** @param {string} pattern @param {string[]} figures @param {(Node | string)[]} remark */
function row(pattern, figures, remark) {
  const name = element("th", "", pattern);
  name.scope = "row";
  return element("tr", "", name, ...figures.map((text) => element("td", "", text)), element("td", "", ...remark));
}

/** @param {any} stats */
function drawCharts(stats) {
  const now = { time: performance.now(), cached: stats.hits + stats.stale + stats.coalesced, handled: stats.misses + stats.bypasses };
  // Totals that fall mean a restart, or another instance behind the same address.
  const continues = (sample) => sample.cached <= now.cached && sample.handled <= now.handled;
  samples = [...samples.filter((sample) => continues(sample) && sample.time >= now.time - WINDOW_MS), now];

  const span = Math.max(10_000, now.time - (samples[1] ?? now).time);
  const points = samples.slice(1).map((sample, index) => {
    const rate = (name) => ((sample[name] - samples[index][name]) * 1000) / (sample.time - samples[index].time);
    return { x: 100 - ((now.time - sample.time) / span) * 100, cached: rate("cached"), handled: rate("handled") };
  });
  const peak = Math.max(1, ...points.flatMap((point) => [point.cached, point.handled]));
  const top = [1, 2, 5, 10].map((step) => step * 10 ** Math.floor(Math.log10(peak))).find((round) => round >= peak);
  const ratio = (point) => point.cached / (point.cached + point.handled);

  const [cached, handled] = byId("traffic-chart").children;
  draw(cached, points, (point) => point.cached / top);
  draw(handled, points, (point) => point.handled / top);
  draw(byId("ratio-chart").children[0], points, ratio);
  setText("traffic-top", top.toLocaleString("en", { notation: "compact" }));
  for (const label of document.querySelectorAll(".window")) label.textContent = `${Math.round(span / 1000)} s ago`;

  const last = points.at(-1) ?? { cached: 0, handled: 0 };
  byId("traffic-chart").ariaLabel = `Now ${last.cached.toFixed(0)} a second from the cache and ${last.handled.toFixed(0)} from the handler`;
  byId("ratio-chart").ariaLabel = Number.isNaN(ratio(last)) ? "No requests now" : `Now ${percent(ratio(last))}`;
}

/**
 * A line with a gap wherever there is no value.
 * @param {Element} path @param {{ x: number }[]} points @param {(point: any) => number} share
 */
function draw(path, points, share) {
  const steps = points.map((point, index) => {
    if (Number.isNaN(share(point))) return "";
    const place = `${point.x.toFixed(2)} ${(100 - share(point) * 100).toFixed(2)}`;
    return index > 0 && !Number.isNaN(share(points[index - 1])) ? `L${place}` : `M${place}h0`;
  });
  path.setAttribute("d", steps.join(""));
}

/**
 * Shows what `work` returns, or why it failed.
 * @param {string} id @param {() => Promise<Node[]>} work
 */
async function report(id, work) {
  const [own, working] = [session, element("p", "quiet", "Working…")];
  byId(id).replaceChildren(working);
  const result = await work().catch((error) => [element("p", error.code === "will-retry" ? "warning" : "bad", explain(error))]);
  // It may have been signed out, or asked something else.
  if (own !== session || !working.isConnected) return;
  byId(id).replaceChildren(...result, element("p", "quiet", `At ${new Date().toLocaleTimeString()}, in the cache “${prefix}”`));
}

/** @param {string} text @param {string | undefined} warning */
const outcome = (text, warning) => [warning ? element("p", "warning", `Warning: ${plain(warning)}. ${text}`) : element("p", "good", text)];

async function lookUp() {
  const headers = byId("headers").value.split("\n").filter((line) => line.trim());
  const found = await call(`/lookup?${new URLSearchParams([["url", byId("url").value], ...headers.map((line) => ["header", line])])}`);
  const list = (items) => items.join(", ") || "none";
  const details = found.cached
    ? [["Status", String(found.status)], ["Age", duration(found.age_seconds)], ["Fresh for", duration(found.ttl_seconds)],
       ["Size", bytes(found.size_bytes)], ["Tags", list(found.tags)], ["Namespaces", list(found.namespaces)], ["Varies by", list(found.vary)]]
    : found.vary.length ? [["Other variants differ in", list(found.vary)]] : [];
  const verdict = found.cached ? (found.fresh ? "Cached" : "Cached, but stale") : found.cant_tell ? "Can't tell" : "Not cached";
  const remarks = [found.cant_tell, found.paused && "Its route is paused, so no entry is served."].filter(Boolean);
  return [
    element("p", found.cached ? "good" : "", `${verdict}: ${found.host}${found.path}`),
    ...remarks.map((text) => element("p", "warning", text)),
    element("dl", "facts", ...facts(details)),
  ];
}

/** @param {Ending} ending @param {object} targets @param {string} name */
function end({ path, done }, targets, name) {
  byId("lookup-result").replaceChildren();
  report("invalidate-result", async () => outcome(`${done} ${name}`, (await call(path, targets)).warning));
}

/** @param {string} path @param {any} body */
function control(path, body) {
  const name = body.route ?? "everything";
  const ttl = body.seconds === null ? `${name} has its own TTL again` : `Set the TTL of ${name}`;
  report("control-result", async () => {
    const answer = await call(path, body);
    renderControls(answer);
    return outcome({ "/pause": `Paused ${name}`, "/resume": `Resumed ${name}`, "/ttl": ttl }[path], answer.warning);
  });
}

/** @param {string} verb @param {string} effect @param {() => void} action */
function confirmEverything(verb, effect, action) {
  setText("confirm-title", `${verb} everything?`);
  setText("confirm-text", effect);
  setText("clear", `${verb} everything`);
  byId("clear").onclick = () => {
    byId("confirm").close();
    action();
  };
  byId("confirm").showModal();
}

/** @param {string} id @param {(event: SubmitEvent) => void} action */
function onSubmit(id, action) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action(event);
  });
}

onSubmit("sign-in", () => {
  const typed = byId("token").value.trim();
  byId("token").value = "";
  // A header can't hold anything else.
  if (!/^[ -~]+$/.test(typed)) return signOut("That token was not accepted.");
  token = typed;
  keepPolling();
});
onSubmit("lookup", () => report("lookup-result", lookUp));
onSubmit("invalidate", ({ submitter }) => {
  const ending = submitter?.id === "expire" ? EXPIRE : INVALIDATE;
  const [kind, name] = [byId("kind").value, byId("name").value.trim()];
  if (kind === "all") confirmEverything(ending.verb, ending.effect, () => end(ending, { all: true }, "everything"));
  else end(ending, { [kind]: [name] }, `${name} (${KINDS[kind]})`);
});
onSubmit("pause", () => control("/pause", { route: byId("route").value.trim() }));
onSubmit("override", () => {
  if (byId("route").reportValidity()) control("/ttl", { route: byId("route").value.trim(), seconds: byId("seconds").valueAsNumber });
});
byId("pause-all").addEventListener("click", () =>
  confirmEverything("Pause", "Every request on every instance will run its handler until you resume.", () => control("/pause", { all: true })));
byId("in-effect").addEventListener("click", ({ target: { dataset } }) => dataset.path && control(dataset.path, JSON.parse(dataset.body)));
byId("kind").addEventListener("change", () => {
  byId("name").disabled = byId("kind").value === "all";
  byId("name").placeholder = { tags: "product:7", namespaces: "shop:catalog", paths: "/products/7", all: "" }[byId("kind").value];
});
byId("keep").addEventListener("click", () => byId("confirm").close());
byId("sign-out").addEventListener("click", () => signOut(""));

setInterval(showHealth, POLL_MS / 2);
// Where the app guards the routes, this is let in without a token.
keepPolling();

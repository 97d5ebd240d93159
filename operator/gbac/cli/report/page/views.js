// The answers about one group, user, role, resource, check or object, and the lists of those.

const MATRIX = { rows: 25, columns: 10 }, RULES_IN_A_ROW = 4;

// ---- Words and links

function operationsOf(resource, { operations, host }) {
  const all = operations.includes("All") || data.operations[resource.type].every((it) => operations.includes(it));
  return (all ? "All" : operations.join(", ")) + (host === "*" ? "" : ` from ${host}`);
}
const placeOf = (resource) => ({ type: resource.type, [resource.prefixed ? "prefix" : "name"]: resource.name });
const resourceLink = (resource, text = resource.title) => link(text, placeOf(resource));
function holderLink(id) {
  if (id.startsWith(ROLE)) return link(`role ${id.slice(ROLE.length)}`, { role: id.slice(ROLE.length) });
  return link(id === EVERYONE ? `${id} (every user)` : id.replace(/ $/, "␣"), { principal: id });
}
const sourceLink = (source) => (objectsBySource.has(source) ? link(source, { object: objectsBySource.get(source).id }) : source);
const marks = (row) => row.verdicts.map((it) => mark(it.allowed, (it.allowed ? "" : "denied: ") + operationsOf(row.resource, it)));
const useTag = (verdict) => tag(verdict === "unknown" ? "use unknown" : verdict, verdict);
const untilTag = (end) => end && tag(`until ${when(end)}`);

/** What the audit log shows of a rule's use by this group or user. What others did with the same rule does not count. */
function useOf(rule, principal = rule.holder) {
  if (!rule.use) return null;
  const [verdict, , ofMostMembers, ofOtherMembers] = rule.use;
  if (principal === rule.holder) return useTag(verdict);
  if (ofMostMembers) return useTag((rule.useByMember ??= new Map(ofOtherMembers)).get(principal) ?? ofMostMembers);
  return verdict === "used" ? tag("used by some user", verdict) : useTag(verdict);
}

/** When a rule stops applying to a principal: when it expires, or their place in its role does. */
function endFor(principal, rule) {
  return rule.end ?? membershipsOf.get(principal)?.find((it) => it.role === rule.holder)?.expiresAt;
}

function reasons({ principal, resource, rules: applying, exempt }) {
  const reason = (rule) => html("div", {},
    rule.holder === principal ? "its own rule" : holderLink(rule.holder),
    ` ${rule.allows ? "allows" : "denies"} ${operationsOf(resource, rule)}`, rule.resource !== resource && ` on ${rule.resource.title}`,
    " ", untilTag(endFor(principal, rule)), useOf(rule, principal), aside(sourceLink(rule.source)));
  const rest = applying.slice(RULES_IN_A_ROW);
  return exempt || [applying.slice(0, RULES_IN_A_ROW).map(reason), rest.length > 0 && html("details", {
    ontoggle: ({ target }) => fill(target, target.firstChild, rest.map(reason)),
  }, html("summary", {}, counted(rest.length, "more rule")))];
}

const RULE_COLUMNS = {
  Who: (rule) => holderLink(rule.holder),
  Rule: (rule) => [mark(rule.allows, (rule.allows ? "" : "denied: ") + operationsOf(rule.resource, rule)), "on ", resourceLink(rule.resource), " ", untilTag(rule.end), useOf(rule)],
  "Declared in": (rule) => sourceLink(rule.source),
};
const legend = () => say(mark(true, "Allowed"), "is for a member of that group alone, or that user in no group. ", mark(false, "Denied"),
  "wins over whatever their other groups allow. All else is denied. A row for a prefix stands for those of its names that have no narrower row.");
const caution = (...children) => html("p", { class: "warning" }, children);

function answer(title, place, ...children) {
  const share = Object.assign(link("Link to this answer", place), { onclick: copyLink });
  return card(title, html("p", { class: "share" }, share), children);
}

/** The link is followed too, so the address bar has it where the browser keeps a page from the clipboard. */
async function copyLink({ currentTarget: { href } }) {
  const notice = document.getElementById("notice");
  try {
    await navigator.clipboard.writeText(href);
    fill(notice, "The link is copied.");
  } catch {
    fill(notice, "This browser does not let the page copy. Copy the link from the address bar.");
  }
  setTimeout(() => fill(notice), 5000);
}

// ---- Answers

function drawing(principal, shown) {
  const STEP = 50, holders = groupBy(shown, (rule) => rule.holder), parts = [];
  function box(x, y, width, kind, ...lines) {
    const most = Math.floor((width - 20) / 7.3), cut = (text) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
    parts.push(svg("g", { class: kind }, svg("title", {}, lines.join(": ")), svg("rect", { x, y: y - 21, width, height: 42, rx: 7 }),
      lines.map((text, index) => svg("text", { x: x + 10, y: y - 4 + 16 * index }, cut(visible(text))))));
  }
  function join(x1, y1, x2, y2, denies) {
    const bend = x2 - 35;
    parts.push(svg("path", { class: denies ? "deny" : "", d: `M${x1} ${y1}C${x1 + 35} ${y1} ${bend} ${y2} ${x2} ${y2}` }));
  }
  const middle = (shown.length * STEP) / 2;
  let top = 0;
  for (const [holder, own] of holders) {
    const y = top + (own.length * STEP) / 2, direct = holder === principal;
    const [first, second] = holder.startsWith(ROLE) ? [holder.slice(ROLE.length), "role"] : [holder, "every user"];
    join(241, middle, 310, y, own.every((rule) => !rule.allows));
    if (direct) join(310, y, 530, y, own.every((rule) => !rule.allows));
    else box(310, y, 220, "", first, second);
    for (const rule of own) {
      const words = `${rule.allows ? "✓ allow" : "✕ DENY"} ${operationsOf(rule.resource, rule)}`;
      join(530, y, 600, top + STEP / 2, !rule.allows);
      box(600, top + STEP / 2, 598, rule.allows ? "allow" : "deny", words, `on ${rule.resource.title}`);
      top += STEP;
    }
  }
  const [kind, ...name] = principal.split(":");
  box(1, middle, 240, "", name.join(":"), kind.toLowerCase());
  return svg("svg", { viewBox: `0 0 1200 ${top}`, role: "group", "aria-label": `Paths from ${principal} to its rules` }, parts);
}

function principalView(principal) {
  const rows = accessOf(principal), canvas = html("div"), applying = rulesFor(principal).sort((a, b) => a.allows - b.allows);
  const paths = applying.length > 0 && pager("paths", applying, 8, (page) => fill(canvas, drawing(principal, page)));
  const own = membershipsOf.get(principal) ?? [], unread = distinct(own.map((it) => it.role)).filter((role) => unreadRules.has(role));
  return answer(`What can ${principal} do?`, { principal },
    !principals.includes(principal) && say("No rule or role names this group or user. Check the spelling."),
    unread.map((role) => caution("The rules of ", holderLink(role), " were not read, so this answer lacks its allows and denies.")),
    !rows.some(allowsSomething) && !unread.length && say("No rule allows it anything."),
    listing("Access", rows, { Resource: (row) => resourceLink(row.resource), Access: marks, Why: reasons }),
    rows.length > 0 && legend(),
    own.length > 0 && html("h3", {}, "Roles"),
    listing("Roles", own, { Role: (it) => [holderLink(it.role), " ", untilTag(it.expiresAt)], "Bound by": (it) => sourceLink(it.source) }),
    applying.length > 0 && html("div", { class: "wide" }, html("h3", {}, "How each rule reaches it"), paths, canvas));
}

/** For one operation, "Allowed" has those whom `gbac who-can` calls so: superusers stand apart, and every user counts once. */
function resourceView(resource, operation) {
  const known = data.operations[resource.type], only = known.includes(operation) ? operation : undefined;
  function heading(rows) {
    if (rows.some(only ? (row) => row.granted : allowsSomething)) return "Allowed";
    return rows[0].exempt ? "Exempt" : "Denied";
  }
  const everyone = groupBy(accessTo(resource, only), heading);
  const [allowed, exempt, denied] = ["Allowed", "Exempt", "Denied"].map((kind) => everyone.get(kind) ?? []);
  const names = resource.prefixed ? { Names: (row) => resourceLink(row.resource) } : {};
  const columns = { Who: (row) => holderLink(row.principal), ...names, Access: marks, Why: reasons };
  const part = (title, label, some) => some.length > 0 && [html("h3", {}, `${title} (${number(some.length)})`), listing(label, some.flat(), columns)];
  const place = (one) => ({ ...placeOf(resource), ...(one && { operation: one }) });
  const partly = only ? 0 : allowed.filter((rows) => rows.some((row) => row.verdicts.some((it) => !it.allowed))).length;
  const narrower = !resource.prefixed && resources.some((it) => it !== resource && it.type === resource.type && it.name.startsWith(resource.name));
  const unread = unreadRules.size + unreadMembers.size > 0;
  return answer(`Who can ${only ?? "reach"} ${resource.title}?`, place(only),
    everyone.size + Boolean(only) > 0 && choices("Operation:", [undefined, ...known].map((one) => [one ?? "Any", place(one), one === only])),
    narrower && say("This is about that one name. Rules also name longer ones: see ", resourceLink(resourceNamed(resource.type, true, resource.name)), "."),
    partly > 0 && say(`Each of the allowed may do at least one operation, but a deny takes something from ${number(partly)} of them. Choose an operation to count who may do it.`),
    part("Allowed", "Allowed", allowed) || [
      html("h3", {}, "Allowed (0)"),
      !exempt.length && say(unread ? "Nobody is known to be allowed, but some roles were not read in full." : "Nobody is allowed, apart from any superusers."),
    ],
    part("Allowed whatever the rules say", "Exempt", exempt),
    part(only && !resource.prefixed ? "Denied" : "Only denied", "Denied", denied),
    everyone.size > 0 && legend());
}

const MEMBER_COLUMNS = {
  Member: (it) => [it.principal === EVERYONE ? it.principal : holderLink(it.principal), " ", untilTag(it.expiresAt)],
  "Bound by": (it) => sourceLink(it.source),
};

function roleView(name) {
  const id = ROLE + name, { Who, ...columns } = RULE_COLUMNS;
  if (!roles.has(id)) return answer(`Role ${name}`, { role: name }, say("No source of this report names this role. Check the spelling."));
  const members = listing("Members", roles.get(id).members, MEMBER_COLUMNS), own = listing("Rules", rules.filter((rule) => rule.holder === id), columns);
  return answer(`Role ${name}`, { role: name },
    html("h3", {}, "Members"), members,
    unreadMembers.has(id) ? caution("Unknown: the broker's list of its members was not read.") : !members && say("None."),
    html("h3", {}, "Rules"), own,
    unreadRules.has(id) ? caution("Unknown: no Role defines it, and the broker's rules were not read. Add --broker or --state.") : !own && say("None."));
}

function checkView(object, name) {
  const found = data.checks.filter((it) => it.object === object && it.name === name);
  return answer(`Check ${name}`, { object, check: name }, checkList(found) ?? say("No source of this report has this check."));
}

function objectView(id) {
  const object = objects.find((it) => it.id === id);
  if (!object) return answer(id, { object: id }, say("No source of this report has this object."));
  const declared = (it) => it.source === object.source, about = (it) => it.object === id;
  const parts = Object.entries({
    Rules: listing("Rules", rules.filter(declared), { Who: RULE_COLUMNS.Who, Rule: RULE_COLUMNS.Rule }),
    Members: listing("Members", memberships.filter(declared), { Member: MEMBER_COLUMNS.Member, Role: (it) => holderLink(it.role) }),
    Checks: checkList(data.checks.filter(about)),
    Findings: findingList(data.lints.filter(about)),
  }).filter(([, list]) => list);
  return answer(id, { object: id }, object.location && say(`Declared in ${object.location}`),
    parts.length ? parts.map(([title, list]) => [html("h3", {}, title), list]) : say("It has no rule, member, check or finding."));
}

/** Groups and users by resource, if they are few enough to read. */
function matrixView(title, rows, columns) {
  if (rows.length < 2 || rows.length > MATRIX.rows || !columns.length || columns.length > MATRIX.columns) return null;
  const head = columns.map((it) => html("th", { scope: "col" }, aside(it.kind), resourceLink(it, it.label)));
  const line = (id) => html("tr", {}, html("th", { scope: "row" }, holderLink(id)), columns.map((it) => html("td", {}, marks(access(id, it)))));
  const table = html("table", { class: "matrix" },
    html("thead", {}, html("tr", {}, html("th", { scope: "col" }, "Group or user"), head)), html("tbody", {}, rows.map(line)));
  return Object.assign(card(title, html("div", { class: "scroll" }, table), legend()), { className: "wide" });
}

// ---- Lists

const principalList = (some) => listing("Groups and users", some, {
  "Group or user": holderLink,
  Roles: (id) => distinct((membershipsOf.get(id) ?? []).map((it) => it.role.slice(ROLE.length))).join(", "),
  Rules: (id) => (superusers.has(id) ? "superuser" : number(rulesFor(id).length) + (holdersOf(id).some((it) => unreadRules.has(it)) ? ", and others not read" : "")),
});
const resourceList = (some) => listing("Resources", some, {
  Resource: (it) => resourceLink(it), Rules: (it) => number(rulesAround(it).length),
});
const roleList = (some) => listing("Roles", some, {
  Role: (role) => link(role.name, { role: role.name }),
  Members: ({ name, members }) => [
    members.slice(0, 8).map((it) => it.principal).join(", "), members[8] && ` and ${number(members.length - 8)} more`,
    unreadMembers.has(ROLE + name) && tag("not read"),
  ],
  Rules: (role) => (unreadRules.has(ROLE + role.name) ? tag("not read") : number(rulesOf.get(ROLE + role.name)?.length ?? 0)),
});
const objectList = (some) => listing("Objects", some, { Object: (it) => link(it.id, { object: it.id }), "Declared in": (it) => it.location });
const findingList = (some) => listing("Findings", some, {
  Object: (it) => [link(it.object, { object: it.object }), it.file && aside(`${it.file}:${it.line}`)],
  Finding: (it) => [it.level === "error" && mark(false, "error"), it.message, aside(it.code)],
});

function checkList(some, size) {
  const commands = some.some((it) => it.command);
  return listing("Checks", some, {
    Check: (it) => [
      mark(it.holds, it.holds ? "passes" : "fails"), html("strong", {}, link(it.name, { object: it.object, check: it.name })),
      html("div", {}, it.requires), aside(sourceLink(it.source), `; enforcement ${it.enforcement}`),
    ],
    // The message ends with a command too, but that one lacks this report's sources.
    Counterexample: (it) => (it.command ? [it.message.slice(0, commandStart(it)), html("code", {}, it.command)] : it.message),
  }, size)?.concat(commands && say("Run a command in the folder in which this report was made. Where it has - for a file, pipe in the same input."));
}

/** Where a check's message begins its command. A name may hold the same words, so the rest has to be that command. */
function commandStart({ message, command }) {
  const lead = " To reproduce it: ";
  return [...message.matchAll(lead)].find(({ index }) => command.startsWith(message.slice(index + lead.length)))?.index;
}

function findingsView(kind) {
  const kinds = groupBy(data.lints, (it) => it.code);
  const options = [...kinds].map(([code, some]) => [`${code} (${number(some.length)})`, { view: "findings", kind: code }, code === kind]);
  return card(kind ? `Findings: ${kind}` : "Findings",
    kinds.size > 0 && choices("Kind:", [["All", { view: "findings" }, !kind], ...options]),
    findingList(kind ? kinds.get(kind) ?? [] : data.lints) ?? say("None."));
}

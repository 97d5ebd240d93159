// Search. It answers about exactly what was typed, and then lists the names that contain it.

const MOST_ANSWERS = 6, TOPIC_NAME = /^[\w.-]{1,249}$/;
const OBJECT_KINDS = distinct(objects.map((it) => it.kind));

// ---- Reading what was typed

/** Each way in which the page or a command writes a kind before a name, and the kind. `group` alone can mean either. */
const LEADS = [
  [/^group:\s*|^group /i, "Group"], [/^user:\s*|^user /i, "User"], [/^(?:redpanda)?role[:/ ]\s*/i, "role"], [/^check[:/ ]\s*/i, "check"],
  [/^topic[:/ ]/i, "topic"], [/^(?:consumer[ -]?)?group[/ ]/i, "group"], [/^transactional[ -]?id[:/ ]/i, "transactionalId"], [/^subject[/ ]/i, "subject"],
  ...OBJECT_KINDS.map((kind) => [new RegExp(`^${kind}[:/ ]\\s*`, "i"), kind]),
];
const unquoted = (text) => text.match(/^["'`“‘](.+)["'`”’]$/s)?.[1] ?? text;

/** Undo what the page and gbac's messages do to show invisible characters. */
function unescaped(text) {
  const character = (escape, digits) => (parseInt(digits, 16) <= 0x10ffff ? String.fromCodePoint(parseInt(digits, 16)) : escape);
  return text.replace(/␣$/, " ").replace(/\\[tnr]/g, (escape) => JSON.parse(`"${escape}"`))
    .replace(/\\u(e0[0-9a-f]{3}|[0-9a-f]{4})/g, character).replace(/\\x([0-9a-f]{2})/g, character).replace(/\\U([0-9a-f]{8})/g, character);
}

/**
 * The ways to read a query, each a name and the kind that was written before it, if any. A name may itself have quotes
 * or look like a kind, so the query as it stands comes first, and the barest reading last.
 */
function readingsOf(query) {
  const readings = [];
  const add = (kind, text, ending = "") => readings.push(...distinct([text, unquoted(text), unescaped(unquoted(text))]).map((name) => ({ kind, name: name + ending })));
  const whole = unquoted(query).replace(/ \(every user\)$/, "").replace(/^every (.*)/is, "$1 *");
  add(null, query);
  for (const [lead, kind] of LEADS.filter(([lead]) => lead.test(whole))) {
    const rest = whole.replace(lead, ""), prefix = kind in TYPES && rest.match(/^prefix (.+)/is);
    if (prefix) add(kind, prefix[1], "*");
    else if (rest) add(kind, rest);
  }
  return readings;
}

// ---- Exact answers. Each is a title and a place

const resourceAnswer = (it) => ({ title: it.title, place: placeOf(it) });
const typedResource = (type, name) => resourceNamed(type, name.endsWith("*"), name.replace(/\*$/, ""));
const principalAnswer = (id) => ({ title: id, place: { principal: id } });
const roleAnswer = (name) => ({ title: `role ${name}`, place: { role: name } });
const checkAnswer = (it) => ({ title: `check ${it.name} of ${it.object}`, place: { object: it.object, check: it.name } });
const objectAnswer = (it) => ({ title: it.id, place: { object: it.id } });

/** Whether a rule names this resource, a prefix of it other than the empty one, or a name under it. */
function isRuled(resource) {
  const under = (it) => resource.prefixed && it.type === resource.type && it.name.startsWith(resource.name);
  return [...around(resource)].some((outer) => outer.name && rulesOn.has(outer)) || resources.some(under);
}

/** What the policy knows by this name. A topic that a rule is about comes before an object that was named after it. */
function answersKnownAs({ kind, name }) {
  const may = (one) => !kind || kind === one;
  const typed = Object.keys(TYPES).filter((type) => may(type) && !(type in data.fixedNames)).map((type) => typedResource(type, name));
  const fixed = Object.keys(data.fixedNames).filter((type) => !kind && [type, `the ${type}`, data.fixedNames[type]].includes(name));
  return [
    ...["Group", "User"].filter(may).map((one) => `${one}:${name}`).filter((id) => principals.includes(id)).map(principalAnswer),
    ...fixed.map((type) => resourceAnswer(resourceNamed(type))),
    ...typed.filter((it) => rulesOn.has(it) || it.type === "topic" && isRuled(it)).map(resourceAnswer),
    ...(may("role") && roles.has(ROLE + name) ? [roleAnswer(name)] : []),
    ...data.checks.filter((it) => may("check") && [it.name, `"${it.name}" of ${it.object}`].includes(name)).map(checkAnswer),
    ...objects.filter((it) => may(it.kind) && [it.name, it.path, `${it.path}, ${it.location}`, it.location].includes(name)).map(objectAnswer),
  ];
}

/** Any name can be asked about, since a wider rule may reach it. Without a kind it is a topic, or what a prefix makes it. */
function answersForAnyName({ kind, name }, isKnown) {
  if (kind && kind in TYPES) return [resourceAnswer(typedResource(kind, name))];
  if (kind === "Group" || kind === "User") return [principalAnswer(`${kind}:${name}`)];
  if (kind) return kind === "role" && !isKnown ? [roleAnswer(name)] : [];
  const topic = typedResource("topic", name), possible = TOPIC_NAME.test(topic.name) || name === "*";
  const others = ["group", "transactionalId", "subject"].map((type) => typedResource(type, name)).filter(isRuled);
  return [...(possible && (!isKnown || rulesAround(topic).length) ? [topic] : []), ...others].map(resourceAnswer);
}

function exactAnswers(readings) {
  const known = readings.flatMap(answersKnownAs), barest = readings.at(-1);
  // `group x` need not be answered as a consumer group if there is such a group.
  const asked = known.length && barest.kind ? [] : answersForAnyName(barest, known.length > 0);
  return [...new Map([...known, ...asked].map((it) => [addressOf(it.place), it])).values()];
}

// ---- Near names

/** The lists of what contains the name, less what is `answered` already. */
function nearNames(readings, answered) {
  const barest = readings.at(-1), kinds = new Set(readings.map((it) => it.kind));
  const part = barest.name.replace(/\*$/, "").toLowerCase(), has = (text) => part !== "" && text.toLowerCase().includes(part);
  const may = (kind) => !barest.kind || kinds.has(kind);
  const others = (some, answerOf) => some.filter((it) => !answered.has(addressOf(answerOf(it).place)));
  const people = principals.filter((id) => may(id.slice(0, id.indexOf(":"))) && has(id));
  const named = resources.filter((it) => may(it.type) && it.label.toLowerCase().includes(part));
  return {
    allPeople: people,
    allResources: named,
    people: others(people, principalAnswer),
    resources: others(named, resourceAnswer),
    roles: others(data.roles.filter((it) => may("role") && has(it.name)), (it) => roleAnswer(it.name)),
    checks: others(data.checks.filter((it) => may("check") && (has(it.name) || has(it.requires))), checkAnswer),
    objects: others(objects.filter((it) => may(it.kind) && has(it.source)), objectAnswer),
    rules: barest.kind ? [] : rules.filter((it) => has(it.host) || !objectsBySource.has(it.source) && has(it.source)),
    findings: barest.kind ? [] : data.lints.filter((it) => it.code === part),
  };
}

function searchView(query) {
  const readings = readingsOf(query), exact = exactAnswers(readings).slice(0, MOST_ANSWERS);
  const near = nearNames(readings, new Set(exact.map((it) => addressOf(it.place))));
  const lists = Object.entries({
    "groups and users": principalList(near.people), resources: resourceList(near.resources), roles: roleList(near.roles),
    checks: checkList(near.checks, 5), objects: objectList(near.objects), rules: listing("Rules", near.rules, RULE_COLUMNS),
    findings: findingList(near.findings),
  }).filter(([, list]) => list);
  const { allPeople, allResources } = near;
  const reaching = () => distinct(allResources.flatMap(rulesAround).flatMap(reachedBy)).sort();
  return [
    exact.length > 1 && choices("This name is:", exact.map((it) => [it.title, it.place])),
    exact.map((it) => answerAt(new URLSearchParams(it.place))),
    !exact.length && card("No exact match", say(`Nothing in this report is named ${query}, and no topic can be.`)),
    lists.map(([noun, list]) => card(`Near names: ${noun}`, list)),
    allPeople.length <= MATRIX.rows && matrixView("These groups and users side by side", allPeople, inOrder(allPeople.flatMap(rulesFor).map((rule) => rule.resource))),
    allResources.length > 1 && allResources.length <= MATRIX.columns && matrixView("These resources side by side", reaching(), allResources),
  ];
}

// Finding the way. The part of the address after # says which view is shown, so each has a link that can be shared.
// Each entry of the browser's history also keeps the pages of the view's lists, and how far it was scrolled.

const WARNINGS_SHOWN = 3, PAUSE_MILLISECONDS = 2000;
const allows = rules.filter((rule) => rule.use).sort((a, b) => b.use[0].localeCompare(a.use[0]));
const listView = (title, list) => card(title, list ?? say("None."));
const SECTIONS = {
  attention: ["Needs attention", failing.length > 0 && `✕ ${number(failing.length)}`, attentionView],
  principals: ["Groups and users", number(principals.length), () => listView("Groups and users", principalList(principals))],
  resources: ["Resources", number(resources.length), () => listView("Resources", resourceList(resources))],
  roles: ["Roles", number(data.roles.length), () => listView("Roles", roleList(data.roles))],
  checks: ["Checks", number(data.checks.length), () => listView("Checks", checkList(data.checks))],
  findings: ["Findings", number(data.lints.length), (place) => findingsView(place.get("kind"))],
  ...(data.log && { use: ["Use", number(allows.length), () => listView("Use", [
    say(data.log, " A role's rule is used here if any member used it; a group's own answer says whether that group did."), listing("Use", allows, { ...RULE_COLUMNS, "In the log": (rule) => rule.use[1] }),
  ])] }),
};
const [nav, main, field] = ["nav", "main", "input"].map((name) => document.querySelector(name));

// ---- From an address to its view

function answerAt(place) {
  if (place.has("principal")) return principalView(place.get("principal"));
  if (place.has("role")) return roleView(place.get("role"));
  if (place.has("check")) return checkView(place.get("object"), place.get("check"));
  if (place.has("object")) return objectView(place.get("object"));
  if (!Object.hasOwn(TYPES, place.get("type"))) return null;
  const resource = resourceNamed(place.get("type"), !place.has("name"), place.get("name") ?? place.get("prefix") ?? "");
  return resourceView(resource, place.get("operation"));
}

/** A view, and its title if that is not its first heading. */
function viewAt(place) {
  if (place.get("q")) return [searchView(place.get("q")), `Search: ${place.get("q")}`];
  const found = answerAt(place);
  if (found) return [found];
  const section = Object.hasOwn(SECTIONS, place.get("view")) ? place.get("view") : "attention";
  nav.querySelector(`[href="#view=${section}"]`).setAttribute("aria-current", "page");
  const [title, , view] = SECTIONS[section];
  return [view(place), section === "attention" ? title : undefined];
}

function warnings() {
  const all = data.warnings.map((text) => caution(`Warning: ${text}`)), rest = all.splice(WARNINGS_SHOWN);
  return [all, rest.length > 0 && html("details", { class: "more-warnings" }, html("summary", {}, counted(rest.length, "more warning")), rest)];
}

function show(address, starts = []) {
  const place = new URLSearchParams(address.slice(1));
  Object.assign(paging, { starts, made: 0 });
  nav.querySelector("[aria-current]")?.removeAttribute("aria-current");
  const [view, title] = viewAt(place);
  fill(main, warnings(), view);
  document.title = `${visible(title ?? main.querySelector("h2").textContent)} · Access review`;
  return place;
}

// ---- The browser's history

let lastEdit = null; // of the search field, while someone is still typing

const remember = () => history.replaceState({ starts: paging.starts, scroll: scrollY }, "");

function arrive() {
  lastEdit = null;
  field.value = show(location.hash, history.state?.starts).get("q") ?? "";
  scrollTo(0, history.state?.scroll ?? 0);
}

/** Whether an edit only carries on with the last one, so that Back has no need to stop between them. */
function carriesOn(edit, last) {
  if (!last || edit.time - last.time > PAUSE_MILLISECONDS) return false;
  const typedOne = edit.text.slice(0, -1) === last.text;
  const erasedAnother = edit.erases && last.erases;
  return typedOne || erasedAnother || edit.composing;
}

field.oninput = (event) => {
  const text = field.value, erases = text.length < (lastEdit?.text.length ?? 0) && lastEdit.text.startsWith(text);
  const edit = { text, erases, time: event?.timeStamp, composing: event?.isComposing }, address = addressOf({ q: text.trim() });
  if (carriesOn(edit, lastEdit) || location.hash === "#q=" || location.hash === address) {
    history.replaceState(null, "", address);
  } else {
    remember();
    history.pushState(null, "", address);
  }
  lastEdit = edit;
  show(address);
};
field.onchange = () => (lastEdit = null); // at Enter, or on leaving the field
paging.onturn = remember;
document.onclick = remember; // before a link is followed
history.scrollRestoration = "manual";
window.onpopstate = () => {
  arrive();
  main.focus({ preventScroll: true });
};

fill(document.getElementById("about"), [
  `Connection ${data.connection}`, `From ${data.sources.join(", ")}`,
  data.otherMoment ? `The policy as it was read on ${when(data.created)}, less what expires by ${when(data.at)}` : `As of ${when(data.at)}`,
  !superusers.size && "No superuser is known",
].filter(Boolean).join(" · "));
fill(nav, Object.entries(SECTIONS).map(([view, [title, count]]) => link([`${title} `, count && aside(count)], { view })));
arrive();

// The first view: what needs attention.

const failing = data.checks.filter((check) => !check.holds);

/** The resource of an ACL as JSON spells it, where the name * stands for every name. */
function resourceOfAcl({ resourceType, patternType, name }) {
  const every = patternType === "literal" && name === "*";
  return resourceNamed(resourceType, every || patternType === "prefixed", every ? "" : name);
}

function attentionView() {
  const wide = ({ writesAcls, everyone, reached, narrower, rule }) => [
    writesAcls && "can write ACLs, and so grant everything", everyone && "every user",
    rule.holder.startsWith(ROLE) && counted(reached, "member"),
    rule.resource.prefixed && (rule.resource.name ? "every name with the prefix" : "every name"),
    narrower > 0 && `covers ${counted(narrower, "narrower resource")}`,
  ].filter(Boolean).join("; ") || "one name";
  const ending = [
    ...rules.filter((rule) => rule.end).map((rule) => ({ end: rule.end, id: rule.holder, what: () => RULE_COLUMNS.Rule({ ...rule, end: null }), source: rule.source })),
    ...memberships.filter((it) => it.expiresAt).map((it) => ({ end: it.expiresAt, id: it.principal, what: () => holderLink(it.role), source: it.source })),
  ].sort((a, b) => a.end.localeCompare(b.end));
  const hours = (end) => (Date.parse(end) - Date.parse(data.at)) / 3600e3;
  const left = (end) => (hours(end) < 48 ? counted(Math.ceil(hours(end)), "hour") : counted(Math.ceil(hours(end) / 24), "day"));
  const unused = rules.filter((rule) => rule.use?.[0] === "unused");
  const idle = data.members.filter((it) => it.verdict !== "used");
  const wider = [...data.widerThanUsed].sort((a, b) => b.verdict.localeCompare(a.verdict));
  const surely = (findings) => findings.filter((it) => it.verdict === "unused").length;
  const findingColumns = { "Declared in": (it) => sourceLink(it.source), "In the log": (it) => [useTag(it.verdict), " ", it.reason] };
  const widest = widestAllows(), sweeping = widest.filter((it) => it.rank > 0);
  const jump = (count, text, title) => count > 0 && html("button", {
    onclick: () => document.querySelector(`section[aria-label="${title}"]`).scrollIntoView(),
  }, `${number(count)} ${text.replace("(s)", count === 1 ? "" : "s")}`);
  const summary = [
    jump(failing.length, "failing check(s)", "Failing checks"),
    jump(data.waivers.length, "waiver(s) in force", "Waivers in force"),
    jump(sweeping.length, "very wide grant(s)", "Widest grants"),
    jump(data.foreign?.length, "unmanaged ACL(s)", "Unmanaged ACLs"),
    jump(ending.length, "grant(s) with an end", "Access that ends"),
    jump(unused.length, "unused grant(s)", "Unused grants"),
    jump(surely(wider), "grant(s) wider than the use", "Grants wider than their use"),
    jump(surely(idle), "unused role membership(s)", "Members that did not use their role"),
    data.lints.length > 0 && link(counted(data.lints.length, "finding"), { view: "findings" }),
  ];
  return [
    summary.some(Boolean) && html("div", { class: "summary" }, summary),
    card("Failing checks", checkList(failing, 3) ?? say(data.checks.length ? mark(true, `Every check passes (${number(data.checks.length)})`) : "The policy has no checks.")),
    data.waivers.length > 0 && card("Waivers in force", listing("Waivers in force", data.waivers, {
      Ends: (it) => when(it.until), Who: (it) => holderLink(it.principal),
      "Left out of": (it) => link(it.check, { object: it.object, check: it.check }), Reason: (it) => it.reason ?? "",
    }, 5)),
    card("Widest grants", superusers.size > 0 && say("No deny stops the superusers: ", [...superusers].map((id, at) => [at > 0 && ", ", holderLink(id)])),
      listing("Widest grants", widest, {
        Who: (it) => RULE_COLUMNS.Who(it.rule), Rule: (it) => [RULE_COLUMNS.Rule(it.rule), aside(sourceLink(it.rule.source))], Reach: wide,
      }, 5) ?? say("No rule allows anything.")),
    card("Unmanaged ACLs", data.foreign
      ? listing("Unmanaged ACLs", data.foreign, { "On the broker, but declared by no object": (it) => it }, 5) ?? say("Objects declare all that is on the broker.")
      : say("Unknown: the broker was not read, so ACLs that others put there are missing from this report. Add --broker or --state.")),
    card("Access that ends", listing("Access that ends", ending, {
      Ends: (it) => [when(it.end), aside(`within ${left(it.end)} of this report`)], Who: (it) => holderLink(it.id), What: (it) => it.what(), "Declared in": (it) => sourceLink(it.source),
    }, 5) ?? say("No access expires.")),
    data.log && card("Unused grants", say(data.log), listing("Unused grants", unused, RULE_COLUMNS, 5) ?? say("The log shows no allow to be unused.")),
    wider.length > 0 && card("Grants wider than their use", listing("Grants wider than their use", wider, {
      Who: (it) => holderLink(it.principal),
      Rule: (it) => [mark(true, it.operation + (it.host === "*" ? "" : ` from ${it.host}`)), "on ", resourceLink(resourceOfAcl(it))],
      ...findingColumns,
    }, 5)),
    idle.length > 0 && card("Members that did not use their role", listing("Members that did not use their role", idle, {
      Who: (it) => holderLink(it.principal), Role: (it) => holderLink(ROLE + it.role), ...findingColumns,
    }, 5)),
    matrixView("Everyone side by side", principals, resources.filter((it) => rulesOn.has(it))),
  ];
}

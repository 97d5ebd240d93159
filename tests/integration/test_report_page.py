"""The report in headless Chromium."""

import itertools
import json
import random
import re
import shlex
import sys
from pathlib import Path

import pytest
import yaml

from gbac.cli.main import main
from gbac.policy.entries import Member
from gbac.policy.evaluator import Request
from gbac.policy.who_can import alone
from tests import audit_events, reference, universe
from tests.integration.browser import BACKSPACE, ENTER, TAB, started
from tests.listings import save_listing
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role
from tests.testbed.processes import eventually

POLICY = [
    role("readers", allow("shop-"), deny("shop-keys", "All")),
    binding("readers", "readers", "Group:Données, RH", "User:app"),
    group_acl("on-call", "on-call", allow("*", "All"), expiresAt="2999-01-01T00:00:00Z"),
    group_acl("ads", "ads", allow("ads")),
    assertion(
        "a", check("keys-stay-secret", ["on-call"], "shop-keys", "denied"), check("ads", ["ads"], "ads", "allowed")
    ),
]
# What a view says: for each row of its tables, the first link's address and the marks of its Access cell.
ROWS = """
return arguments[0].map((address) => {
  show(address);
  return [...document.querySelectorAll("td[data-label=Access]")].map((cell) => [
    [...cell.parentElement.querySelectorAll("td:not([data-label=Why]) a")].map((it) => it.hash),
    [...cell.children].map((it) => it.textContent),
  ]);
})"""
OFF_SCREEN = """
const outside = (box) => box.left < 0 || box.right > document.documentElement.clientWidth;
return [...document.querySelectorAll("a, button, input, summary, section, td")]
  .filter((node) => outside(node.getBoundingClientRect())).map((node) => node.outerHTML.slice(0, 80))"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with started(tmp_path_factory.mktemp("browser")) as browser:
        yield browser


@pytest.fixture
def gbac(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["gbac", *map(str, words)])
        with pytest.raises(SystemExit, match="0"):
            main()
        return capsys.readouterr().out

    return run


@pytest.fixture
def show(browser, tmp_path, gbac):
    def show(entries, *flags, bodies=(), width=1400):
        """With None for the entries, there is no listing."""
        page = tmp_path / "report.html"
        if entries is not None:
            save_listing(tmp_path / "acls.json", entries)
            flags += "--state", "acls.json"
        if bodies:
            (tmp_path / "my policy.yaml").write_text(yaml.safe_dump_all(bodies))
            flags += "-f", "my policy.yaml"
        gbac("report", "--out", page, *flags)
        browser.resize(width)
        browser.open(page)
        return page

    yield show
    assert browser.complaints() == []
    assert browser.run("return performance.getEntriesByType('resource')") == []


def column(browser, table, number=1):
    return browser.texts(f"table[aria-label='{table}'] td:nth-child({number})")


def search(browser, text):
    typed = "Object.assign(document.querySelector('input'), {value: arguments[0]}).dispatchEvent(new Event('input'))"
    browser.run(typed, text)


def go_back(browser, title):
    browser.call("/back")
    eventually(lambda: browser.texts("h2")[0] == title, title)


def follow(browser, selector, title):
    browser.click(selector)
    eventually(lambda: browser.texts("h2")[0] == title, title)


def test_it_opens_on_what_needs_attention(browser, show):
    page = show([acl("User:etl", "orders")], bodies=POLICY)
    titles = ["Failing checks", "Widest grants", "Unmanaged ACLs", "Access that ends", "Everyone side by side"]
    assert browser.texts("h2") == titles
    assert (browser.texts("td strong"), "--group on-call" in browser.texts("code")[0]) == (["keys-stay-secret"], True)
    assert column(browser, "Widest grants")[:2] == ["Group:on-call", "role readers"]
    assert column(browser, "Unmanaged ACLs") == ['allow User:etl Read on topic "orders"']
    assert column(browser, "Access that ends")[0].startswith("2999-01-01 00:00 UTC")
    assert set(browser.texts(".matrix .mark")) == {"✓ All", "✓ Read, Describe", "✕ denied: All"}
    browser.open(page, "dark")
    assert max(map(int, re.findall(r"\d+", browser.run("return getComputedStyle(document.body).backgroundColor")))) < 50


def test_one_search_answers_both_questions_by_keyboard_and_each_answer_has_a_link(browser, show):
    show([], bodies=POLICY)
    browser.press(TAB + "shop-keys")
    assert column(browser, "Allowed") == ["Group:on-call"]
    assert column(browser, "Denied") == ["Group:Données, RH", "User:app"]
    assert "until 2999-01-01" in column(browser, "Allowed", 3)[0]
    search(browser, "données")
    assert column(browser, "Groups and users") == ["Group:Données, RH"]
    search(browser, "Données, RH")
    assert column(browser, "Access") == ['topic prefix "shop-"', 'topic "shop-keys"']
    browser.press(TAB * 7 + ENTER)
    shared = eventually(lambda: browser.run("return location.hash.startsWith('#principal') && location.href"), "a link")
    browser.call("/url", url="about:blank")
    browser.call("/url", url=shared)
    assert browser.texts("h2") == ["What can Group:Données, RH do?"]
    assert browser.texts("svg text:first-of-type") == ["readers", "✕ DENY All", "✓ allow Read", "Données, RH"]
    search(browser, "topic/sh*")
    assert column(browser, "Allowed", 2)[:3] == ['topic prefix "shop-"', 'topic "shop-keys"', 'topic prefix "sh"']


def says(marks, operation, host):
    """As a reader takes them: a mark for one host comes before one for all."""
    found = [re.fullmatch(r"(✓|✕ denied:) (.*?)(?: from (.*))?", mark).groups() for mark in marks]
    verdicts = {where: sign == "✓" for sign, some, where in found if {operation, "All"} & set(some.split(", "))}
    return verdicts.get(host, verdicts.get(None, False))


@pytest.mark.parametrize("seed", range(4))
def test_each_answer_of_the_page_is_the_brokers(browser, show, seed):
    entries = universe.entries(random.Random(seed), 24)
    show(entries, "--superuser", "v")
    by_name = browser.run(ROWS, [f"#type=topic&name={name}" for name in universe.NAMES])
    by_principal = browser.run(ROWS, [f"#principal={principal}" for principal in universe.PEOPLE])
    for (name, of_name), (principal, own) in itertools.product(
        zip(universe.NAMES, by_name, strict=True), zip(universe.PEOPLE, by_principal, strict=True)
    ):
        reaching = {links[0].partition("=")[2].replace("%3A", ":"): marks for links, marks in of_name}
        places = {links[0]: marks for links, marks in own}
        narrowest_first = f"name={name}", *(f"prefix={name[:end]}" for end in range(len(name), -1, -1))
        listed = next((places[key] for it in narrowest_first if (key := f"#type=topic&{it}") in places), [])
        for operation, host in itertools.product(universe.OPERATIONS, universe.HOSTS):
            truth = reference.allowed(entries, Request(alone(principal), operation, "topic", name, host), ["v"])
            shown = reaching.get(principal, reaching.get("User:*", []))
            assert says(shown, operation, host) == says(listed, operation, host) == truth, (principal, name, host)


def test_ranges_subjects_and_names_that_no_request_has(browser, show):
    ranged = [acl("Group:a", "t", host="10.0.0.0/8"), acl("Group:a", "t", permission="deny", host="10.0.0.1")]
    show([*ranged, acl("Group:b", "s", type="subject"), acl("Group:b", ":.:s", permission="deny", type="subject")])
    topic, subject = browser.run(ROWS, ["#type=topic&name=t", "#type=subject&name=:.:s"])
    assert sorted(topic[0][1]) == ["✓ Read, Describe from 10.0.0.0/8", "✕ denied: Read from 10.0.0.1"]
    assert (subject[0][1], "Kafka 4.4" in browser.texts(".warning")[0]) == (["✓ Read, Describe"], True)


def test_a_log_marks_use(browser, show, tmp_path):
    used, unused, unknown = acl("User:u", "a"), acl("User:u", "b"), acl("User:u", "c", "Write")
    events = [audit_events.login("u"), audit_events.decision("u", "fetch", "topic/a", used)]
    (tmp_path / "log").write_text(audit_events.lines(events))
    show([used, unused, unknown], "--log", tmp_path / "log")
    assert column(browser, "Unused grants", 2) == ['✓ Readon topic "b" unused']
    search(browser, "User:u")
    assert browser.texts("[data-label=Why] .mark") == ["used", "unused", "use unknown"]


def test_a_member_is_marked_for_its_own_use_alone_and_stale_access_is_listed(browser, show, tmp_path):
    by_role, for_all = acl("RedpandaRole:r", "a"), acl("User:*", "b")
    events = [
        audit_events.login("u", "busy"),
        audit_events.decision("u", "fetch", "topic/a", by_role),
        audit_events.decision("u", "metadata", "topic/b", for_all),
    ]
    (tmp_path / "log").write_text(audit_events.lines(events))
    members = [Member("RedpandaRole:r", f"Group:{name}") for name in ("busy", "gone")]
    show([by_role, for_all, *members], "--log", tmp_path / "log")
    assert column(browser, "Members that did not use their role", 1) == ["Group:gone"]
    [finding] = column(browser, "Grants wider than their use", 4)
    assert "only served Describe; no logged request needed its Read" in finding
    for group, mark in ("busy", "used"), ("gone", "unused"):
        search(browser, f"Group:{group}")
        assert browser.texts("[data-label=Why] .mark") == [mark, "used by some user"]


def test_names_stay_text(browser, show):
    names = [
        "</script><script>document.title='x'</script>",
        "<!--<script><img src=x onerror=alert(1)>",
        "$data \"'&lt;#%41+",
    ]
    entries = [acl(f"RedpandaRole:{name}", name, type="group") for name in names]
    entries += [Member(f"RedpandaRole:{name}", f"Group:{name}") for name in (*names, "__proto__", "a\u202eb")]
    page = show(entries)
    assert set(browser.texts(".matrix tbody th")) == {f"Group:{name}" for name in (*names, "__proto__", "a\\u202eb")}
    for row, name in enumerate(sorted(names), 1):
        browser.open(page)
        follow(browser, f".matrix tbody tr:nth-child({row}) th a", f"What can Group:{name} do?")
        assert browser.texts("svg title")[0] == f"{name}: role"
        follow(browser, "[aria-label=Roles] a", f"Role {name}")
    assert (browser.texts("title")[0], len(browser.texts("script, img"))) == (f"Role {name} · Access review", 2)
    odd = ["#view=constructor", "#type=__proto__", "#role=__proto__", "#object=__proto__", "#q=(", "#q=constructor/x"]
    assert browser.run(ROWS, odd) == [[]] * len(odd)


def test_at_390_pixels_every_control_is_on_the_screen(browser, show):
    long = acl(f"Group:{'g' * 900}", "t" * 240)
    show([long, *(acl(f"User:u{number}", "shop-") for number in range(30))], bodies=POLICY, width=390)
    searches = [f"#q={text}" for text in ("ggg", "shop-x", "u1", "readers", "User:app", "ads", "default/a")]
    for address in [*browser.texts("nav a", "hash"), *searches]:
        browser.run("show(arguments[0])", address)
        assert browser.run(OFF_SCREEN) == [], address


def test_ten_thousand_groups_make_a_small_document_and_no_matrix(browser, show):
    show([acl(f"Group:team-{number}", f"topic-{number}-") for number in range(10_000)])
    assert (len(browser.texts("body *", "tagName")) < 1000, browser.texts(".matrix")) == (True, [])
    browser.click("[aria-label='Next widest grants']")
    assert browser.texts("[role=status]")[0] == "6\u201310 of 10,000"
    search(browser, "topic-9876-orders")
    assert column(browser, "Allowed") == ["Group:team-9876"]
    search(browser, "am-987")
    assert (len(column(browser, "Groups and users")), browser.texts(".matrix")) == (11, [])
    search(browser, "am-9876")
    assert column(browser, "Groups and users") == ["Group:team-9876"]


def test_a_search_answers_first_about_exactly_what_was_typed(browser, show):
    bodies = [
        group_acl("everything", "admins", allow("*")),
        group_acl("help", "helpers", allow("bills-old"), allow("desk-", type="group"), allow("firm.a-")),
    ]
    show(None, bodies=bodies)
    for text, title, allowed in [
        ("bills", 'topic "bills"', ["Group:admins"]),
        ("desk-notes", 'topic "desk-notes"', ["Group:admins"]),
        ("Bills-old", 'topic "Bills-old"', ["Group:admins"]),
        ("firm.a-", 'topic "firm.a-"', ["Group:admins", "Group:helpers"]),
        ("firm.*", 'topic prefix "firm."', ["Group:admins", "Group:helpers"]),
        ("group/desk-notes", 'consumer group "desk-notes"', ["Group:helpers"]),
    ]:
        search(browser, text)
        assert browser.texts("h2")[0] == f"Who can reach {title}?"
        assert browser.texts("section:first-of-type [aria-label=Allowed] td:first-child") == allowed, text
    search(browser, "bills")
    assert column(browser, "Resources") == ['topic "bills-old"']
    search(browser, "Group:admin")
    assert browser.texts("h2")[0] == "What can Group:admin do?"
    assert column(browser, "Groups and users") == ["Group:admins"]


def test_every_name_that_the_page_prints_can_be_found(browser, show):
    others = [
        acl("User:*", "kafka-cluster", "Describe", type="cluster", host="10.1.2.3"),
        acl("Group:a\u202eb ", "*", type="group"),
        acl('Group:"x"', "tx", "Write", type="transactionalId"),
    ]
    show(others, bodies=POLICY)
    found_by = {
        "What can Group:Données, RH do?": ["Données, RH", '"Données, RH"', "'Group:Données, RH'", "group:Données, RH"],
        "What can Group:a\\u202eb  do?": ["Group:a\\u202eb␣", '"a\\u202eb "'],
        'What can Group:"x" do?': ['"x"', 'Group:"x"'],
        "What can User:app do?": ["app", 'user "app"', "“app”"],
        "What can User:* do?": ["User:*", "User:* (every user)"],
        "Role readers": ["readers", "role readers", "RedpandaRole:readers", 'role "readers"'],
        'Who can reach topic prefix "shop-"?': ['topic prefix "shop-"', "shop-*", "'topic/shop-*'"],
        'Who can reach topic "shop-keys"?': ['topic "shop-keys"', '"shop-keys"', "topic shop-keys"],
        'Who can reach transactional id "tx"?': ["tx", 'transactional id "tx"', 'transactionalId "tx"'],
        "Who can reach every consumer group?": ["every consumer group", 'group "*"'],
        "Who can reach the cluster?": ["cluster", "the cluster"],
        "Check keys-stay-secret": [
            "keys-stay-secret",
            'check "keys-stay-secret"',
            'check "keys-stay-secret" of AccessAssertion default/a',
        ],
        "AccessAssertion default/a": ["a", "default/a", "AccessAssertion default/a", "accessassertion/a"],
        "RoleBinding default/readers": ["RoleBinding default/readers", "RoleBinding readers"],
        "GroupACL default/on-call": [browser.texts("[aria-label='Access that ends'] td:last-child")[0]],
        "Role default/readers": ["Role default/readers"],
    }
    for title, spellings in found_by.items():
        for text in spellings:
            search(browser, text)
            assert browser.texts("h2")[0] == title, text
    for text, table in {"10.1.2.3": "Rules", "acls.json": "Rules", "my policy.yaml": "Objects"}.items():
        search(browser, text)
        assert column(browser, table), text
    search(browser, "no-consumer-group")
    assert column(browser, "Findings")


@pytest.mark.parametrize("seed", range(4))
def test_an_answer_for_one_operation_counts_as_who_can_does(browser, show, gbac, seed):
    show(universe.entries(random.Random(seed), 24), "--superuser", "v")
    for name, operation in itertools.product(["p", "pq", "pxz", "z", "p*", "*"], universe.OPERATIONS):
        words = "who-can", operation, f"topic/{name}", "--state", "acls.json", "--superuser", "v", "-o", "json"
        expected = {row["principal"] for row in json.loads(gbac(*words))["allowed"]}
        place = f"prefix={name[:-1]}" if name.endswith("*") else f"name={name}"
        browser.run("show(arguments[0])", f"#type=topic&{place}&operation={operation}")
        assert {who.removesuffix(" (every user)") for who in column(browser, "Allowed")} == expected, (name, operation)
        assert browser.texts("h3")[0] == f"Allowed ({len(expected)})"


def test_one_click_narrows_an_answer_to_an_operation(browser, show):
    show(
        [acl("Group:a", "t"), acl("Group:b", "t"), acl("Group:b", "t", permission="deny"), acl("Group:c", "t", "Write")]
    )
    search(browser, "t")
    assert browser.texts("h3")[0] == "Allowed (3)"
    follow(browser, "a[href$='operation=Read']", 'Who can Read topic "t"?')
    assert (column(browser, "Allowed"), column(browser, "Denied")) == (["Group:a"], ["Group:b"])


def test_what_was_not_read_of_a_role_is_not_called_none(browser, show, tmp_path):
    bodies = [binding("b", "theirs", "Group:g", kind="BrokerRole"), role("empty")]
    show(None, bodies=bodies)
    for address in ("#role=theirs", "#principal=Group:g", "#view=roles"):
        browser.run("show(arguments[0])", address)
        text = browser.texts("section")[0]
        assert "not read" in text and "None." not in text and "No rule allows" not in text, address
    browser.run("show('#role=empty')")
    assert "not read" not in browser.texts("section")[0]
    show([], bodies=bodies)
    browser.run("show('#role=theirs')")
    assert "not read" not in browser.texts("section")[0]

    listing = json.loads(Path(save_listing(tmp_path / "acls.json", [acl("RedpandaRole:r", "t")])).read_text())
    (tmp_path / "acls.json").write_text(json.dumps({"matches": listing["matches"]}))
    show(None, "--state", "acls.json")
    browser.run("show('#role=r')")
    assert "members was not read" in browser.texts("section")[0]


def test_back_returns_to_each_answer_and_to_the_page_of_its_list(browser, show):
    show([acl(f"Group:g{number:02}", "t") for number in range(60)])
    follow(browser, "nav a[href='#view=principals']", "Groups and users")
    browser.click("[aria-label='Next groups and users']")
    follow(browser, "tbody a", "What can Group:g25 do?")
    browser.click("input")
    browser.press("first")
    search(browser, "second")
    browser.press(BACKSPACE * 6 + "third")
    titles = [browser.texts("title")[0]]
    for title in (*(f'Who can reach topic "{name}"?' for name in ("second", "first")), "What can Group:g25 do?"):
        go_back(browser, title)
        titles += browser.texts("title")[:1]
    go_back(browser, "Groups and users")
    assert column(browser, "Groups and users")[0] == "Group:g25"
    assert len({*titles, browser.texts("title")[0]}) == 5


def test_the_link_to_an_answer_is_copied(browser, show):
    page = show([acl("Group:g", "t")])
    search(browser, "t")
    browser.click(".share a")
    eventually(lambda: browser.texts("#notice") == ["The link is copied."], "the confirmation")
    browser.call("/permissions", descriptor={"name": "clipboard-read"}, state="granted")
    assert browser.run("return navigator.clipboard.readText()") == f"{page.as_uri()}#type=topic&name=t"


def test_a_check_says_what_it_requires_and_its_command_works_as_pasted(browser, show, gbac):
    group = "x To reproduce it: gbac y; 'z"
    bodies = [
        assertion("a", check("out", {"anyMemberOf": group}, "pii-", "denied"), connection="eu"),
        role("r", allow("pii-"), connection="eu"),
    ]
    show([Member("RedpandaRole:r", f"Group:{group}")], "--connection", "eu", bodies=bodies)
    (cell,) = column(browser, "Checks")
    assert f'Read on topic prefix "pii-" must be denied to every member of "{group}"' in cell
    assert "AccessAssertion default/a, my policy.yaml:1" in cell
    program, *words = shlex.split(browser.texts("code")[0])
    assert (program, gbac(*words).split()[0]) == ("gbac", "yes")


def test_many_failing_checks_hide_nothing_else_and_findings_can_be_filtered(browser, show):
    checks = [check(f"c{number}", ["on-call"], "t", "denied") for number in range(60)]
    show([acl("User:etl", "orders")], bodies=[*POLICY, assertion("many", *checks)])
    on_screen = """return [...document.querySelectorAll(".summary > *")]
      .filter((node) => node.getBoundingClientRect().bottom < innerHeight).map((node) => node.textContent)"""
    assert {"61 failing checks", "1 unmanaged ACL", "1 grant with an end"} <= set(browser.run(on_screen))
    follow(browser, "nav a[href='#view=findings']", "Findings")
    assert len(set(browser.texts("[data-label=Finding] small"))) > 1
    follow(browser, "a[href$='kind=grants-everything']", "Findings: grants-everything")
    assert browser.texts("[data-label=Finding] small") == ["grants-everything"]


def test_a_report_for_a_past_moment_says_that_its_policy_is_todays(browser, show):
    show(None, "--at", "2020-01-01T00:00:00Z", bodies=POLICY)
    assert "today's" in browser.texts(".warning")[0]
    assert "As of 2020" not in browser.texts("#about")[0]

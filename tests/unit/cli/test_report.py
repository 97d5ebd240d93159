"""The report's rows. The page has its tests in a browser."""

import csv
import io
import itertools
import json
import random
from pathlib import Path

import pytest
import yaml

from gbac.policy.access import Access
from gbac.policy.entries import Member
from gbac.policy.evaluator import Identity, Policy, Request
from tests import reference, universe
from tests.listings import save_listing
from tests.manifests import acl, allow, assertion, binding, check, deny, role


@pytest.mark.parametrize("seed", range(30))
def test_the_narrowest_row_gives_the_answer_for_every_name(seed):
    entries = universe.entries(random.Random(seed), 20)
    access = Access(universe.policy(entries, superusers=["v"]))
    for principal in (*universe.PEOPLE, "User:*"):
        kind, _, own = principal.partition(":")
        who = Identity("stranger", (own,)) if kind == "Group" else Identity(own.replace("*", "stranger"))
        cells = access.cells(principal if principal in access.principals else "User:*")
        for name, operation, host in itertools.product(universe.NAMES, universe.OPERATIONS, universe.HOSTS):
            holding = [cell for cell in cells if cell.scope.holds(cell.scope._make(("topic", "literal", name)))]
            cell = max(holding, key=lambda it: (it.scope.pattern == "literal", len(it.scope.name)), default=None)
            by_host = {one.host: one.allowed for one in (cell.verdicts if cell else ()) if one.operation == operation}
            request = Request(who, operation, "topic", name, host)
            assert by_host.get(host, by_host.get("*", False)) == reference.allowed(entries, request, ["v"]), request


def test_where_authorization_is_off_everyone_is_allowed():
    policy = Policy([(acl("Group:g", "s", permission="deny", type="subject"), "test")])
    policy.unenforced = frozenset({"subject"})
    cells = [cell for principal in Access(policy).principals for cell in Access(policy).cells(principal)]
    assert [cell.scope for cell in cells] == [("subject", "prefixed", "")] * 2
    assert {(one.allowed, one.basis) for cell in cells for one in cell.verdicts} == {(True, "unenforced")}


def test_csv_and_json_have_the_same_rows(gbac):
    bodies = [
        role("r", allow("t-"), deny("t-keys")),
        binding("b", "r", "Group:Données, RH"),
        assertion("a", check("out", ["Données, RH"], "t-x", "denied"), check("in", ["Données, RH"], "t-x", "allowed")),
    ]
    Path("p.yaml").write_text(yaml.safe_dump_all(bodies))
    words = "report", "-f", "p.yaml", "--state", save_listing(Path("acls.json"), [acl("User:u", "t", "Describe")])
    answer = json.loads(gbac(*words, "-o", "json").out)
    assert gbac(*words, "-o", "csv", "--out", "r.csv").status == 0
    assert list(csv.DictReader(io.StringIO(Path("r.csv").read_text("utf-8-sig")))) == answer["access"]
    denied = answer["access"][0]
    assert [denied[key] for key in ("name", "operation", "access", "role")] == ["t-keys", "Read", "denied", "r"]
    assert denied["boundBy"].startswith("RoleBinding default/b, p.yaml:")
    assert [(one["name"], one["holds"]) for one in answer["checks"]] == [("out", False), ("in", True)]
    assert {lint["code"] for lint in answer["lints"]} == {"no-consumer-group", "doubtful-name"}
    assert [row["entry"] for row in answer["foreign"]] == ['allow User:u Describe on topic "t"']


@pytest.mark.parametrize(
    ("flags", "start", "warns"),
    [
        ("r.CSV", "\ufeffprincipal,", False),
        ("r.json", '{"access"', False),
        ("r", "<!doc", False),
        ("r.xlsx", "<!doc", True),
        ("r.csv -o json", "{", True),
    ],
)
def test_the_name_of_the_file_chooses_the_format(gbac, flags, start, warns):
    done = gbac("report", "-f", "examples/policy", "--out", *flags.split())
    assert (Path(flags.split()[0]).read_text("utf-8").startswith(start), "whatever its name" in done.err) == (
        True,
        warns,
    )


def test_the_page_grows_with_the_policy_and_not_with_members_times_rules(gbac):
    def size(count):
        entries = [acl(holder, f"t{n}") for n in range(count) for holder in ("User:*", "RedpandaRole:r")]
        entries += [Member("RedpandaRole:r", f"Group:g{n}") for n in range(count)]
        return len(gbac("report", "--state", save_listing(Path("acls.json"), entries)).out)

    assert size(400) - size(200) < 2.2 * (size(200) - size(100))


def test_the_rows_show_the_end_of_access(ask):
    end = "2999-01-01T00:00:00Z"
    answer = ask([role("r", allow("t")), binding("b", "r", "Group:g", expiresAt=end)], "report").answer
    assert [(one["entry"], one["expiresAt"]) for one in answer["ends"]] == [("member Group:g of RedpandaRole:r", end)]
    assert answer["access"][0]["rule"].endswith(f", until {end}")


def test_no_name_becomes_a_formula(gbac):
    names = {"=1+1": "'=1+1", " @a": "' @a", "-a": "'-a", "a;+b": "a;'+b", "\t=1": "\\t=1", "'a": "''a", "a-b": "a-b"}
    listing = save_listing(Path("acls.json"), [acl("Group:g", name, "Describe", type="group") for name in names])
    rows = csv.DictReader(io.StringIO(gbac("report", "--state", listing, "-o", "csv").out))
    assert {row["name"] for row in rows} == set(names.values())

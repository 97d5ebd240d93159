"""What --state takes: rpk's JSON and table, and the text of kafka-acls.sh."""

import json
from pathlib import Path

import pytest

from gbac.policy.entries import Acl
from gbac.resources import listing
from gbac.resources.printed_acls import FIELDS
from gbac.text import InputError
from tests.listings import save_listing
from tests.manifests import acl

HEADER = [*(field.upper().replace("_", "-") for field in FIELDS), "ERROR"]
ACLS = [
    acl("Group:Data  Engineers", "shop-"),
    acl("User:CN=etl, host=a, O=Équipe 開発", "a b, patternType=LITERAL)`:", "DescribeConfigs", "deny", "group"),
    acl("User:a * TOPIC b", " x LITERAL READ", type="transactionalId", host="10.0.0.0/8"),
    acl("RedpandaRole:r", "kafka-cluster", "All", type="cluster", host="10.0.0.7"),
]
SPELLINGS = {"transactionalId": "TRANSACTIONAL_ID", "DescribeConfigs": "DESCRIBE_CONFIGS"}


def cells(one):
    kind, *rest = (
        SPELLINGS.get(it, it.upper()) for it in (one.resource_type, one.pattern, one.operation, one.permission)
    )
    return [one.principal, one.host, kind, one.name, *rest]


def table(*rows):
    widths = [max(len(row[at]) for row in (HEADER, *rows)) + 2 for at in range(7)]
    return "".join("".join(map(str.ljust, row, [*widths, 0])).rstrip() + "\n" for row in (HEADER, *rows))


def kafka(*rows):
    return "".join(
        f"Current ACLs for resource `ResourcePattern(resourceType={kind}, name={name}, patternType={pattern})`: \n"
        f" \t(principal={principal}, host={host}, operation={operation}, permissionType={permission}) \n\n"
        for principal, host, kind, name, pattern, operation, permission in rows
    )


def read(folder, text):
    (folder / "f").write_text(text)
    warnings = []
    return list(listing.load_listing(folder / "f", warnings.append)), warnings


@pytest.mark.parametrize("printed", [table, kafka])
def test_names_keep_their_commas_spaces_and_field_names(tmp_path, printed):
    assert read(tmp_path, printed(*map(cells, ACLS))) == (ACLS, [])


@pytest.mark.parametrize("printed", [table, kafka])
def test_colours_are_no_part_of_a_listing(tmp_path, printed):
    coloured = "".join(f"\x1b[1;32m{line}\x1b[0m\n" for line in printed(*map(cells, ACLS)).splitlines())
    assert read(tmp_path, coloured) == (ACLS, [])


def test_a_table_may_be_empty_or_have_the_registrys_empty_name(tmp_path):
    registry = Acl("Group:g", "allow", "Read", "registry", "literal", "")
    assert [read(tmp_path, table(*rows)) for rows in ([], [cells(registry)])] == [([], []), ([registry], [])]


@pytest.mark.parametrize("gap", [" ", "\t"])
def test_a_table_that_lost_its_columns_is_read_unless_a_row_is_ambiguous(tmp_path, gap):
    def flat(*acls):
        return "\n".join(map(gap.join, [HEADER, *map(cells, acls)]))

    assert read(tmp_path, flat(*ACLS[:2], ACLS[3])) == ([*ACLS[:2], ACLS[3]], [])
    with pytest.raises(InputError, match=r"f:4: this row is ambiguous.*--format json"):
        read(tmp_path, flat(*ACLS))


def test_a_name_that_may_end_in_spaces_is_said(tmp_path):
    assert "ends in spaces" in read(tmp_path, table(cells(acl("Group:contractors ", "t"))))[1][0]


def test_kafka_keeps_its_spelling_of_a_host_and_says_what_it_skips(tmp_path):
    short, token = (
        acl("User:u", "t", host="::1"),
        ["User:u", "*", "USER", "User:v", "LITERAL", "CREATE_TOKENS", "ALLOW"],
    )
    entries, warnings = read(tmp_path, "$ kafka-acls.sh --list hunter2\n" + kafka(cells(short), token))
    assert (entries, "other text" in warnings[0], "skipped 1 ACL" in warnings[1]) == ([short], True, True)
    assert "hunter2" not in str(warnings)


def filtered(*filters):
    wide = dict.fromkeys(FIELDS, "ANY") | dict.fromkeys(("principal", "host", "resource_name", "message"), "")
    return json.dumps({"filters": [wide | one for one in filters], "matches": []})


def sections(row):
    return f"FILTERS\n=======\n{table(row)}\nMATCHES\n=======\n{table(cells(ACLS[0]))}"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (filtered({}), None),
        (filtered({"permission": "ALLOW"}, {"permission": "DENY"}, {"resource_type": "REGISTRY"}), None),
        (sections(["", "", "ANY", "", "ANY", "ANY", "ANY"]), None),
        (filtered({"permission": "ALLOW"}), 'permission "ALLOW"'),
        (filtered({"principal": "Group:g"}, {"host": "::1"}), 'principal "Group:g"; or host "::1"'),
        (filtered({"resource_type": "TOPIC", "resource_name": "t"}), 'resource_type "TOPIC" and resource_name "t"'),
        (filtered({"resource_pattern_type": "LITERAL"}), '"LITERAL"'),
        (filtered({"operation": "READ"}), '"READ"'),
        (filtered({"resource_type": "REGISTRY"}), '"REGISTRY"'),
        (filtered({}, {"resource_type": "SUBJECT", "resource_name": "s"}), 'resource_name "s"'),
        (sections(["", "", "ANY", "", "ANY", "ANY", "DENY"]), 'permission "DENY"'),
        ("ACLs for principal `User:u`\n" + kafka(cells(ACLS[0])), 'principal "User:u"'),
    ],
)
def test_a_filter_that_narrowed_the_listing_is_named(tmp_path, text, named):
    assert [named in warning for warning in read(tmp_path, text)[1]] == [True] * bool(named)


ROW = dict(zip(FIELDS, cells(ACLS[0]), strict=True))
REFUSED = {
    "--subsystem kafka": filtered({}, {"resource_type": "REGISTRY", "message": "not found"}),
    r'incomplete \("no right"\); correct': sections(["", "", "ANY", "", "ANY", "ANY", "ANY", "no right"]),
    "the ACLs are missing": sections(cells(ACLS[0])).partition("MATCHES")[0],
    "f:2: this is not a whole row": table(cells(ACLS[0]))[:-40],
    "f:2: operation: unknown value": table(cells(ACLS[0])).replace("READ", "REED"),
    "f:2: this line is neither": kafka(cells(ACLS[0]))[:-12],
    "f:1: this resource has no ACL": kafka(cells(ACLS[0])).partition("\n")[0],
    "role describe`.*acl list": json.dumps({"permissions": [ROW], "members": []}),
    "about one role": "PERMISSIONS\n===========\n" + table(cells(ACLS[0])),
    "acl delete": "DELETIONS\n=========\n" + table(cells(ACLS[0])),
    "a list of roles": '{"roles": ["a"]}',
    "manifests; give them with -f": "apiVersion: gbac.dev/v1alpha1",
    "Terraform": '{"version": 4, "terraform_version": "1.9"}',
    "before Kafka 2.4": "Current ACLs for resource `Topic:t`:\n User:u has Allow permission for operations: Read",
    "in YAML": "matches:\n- principal: User:u",
    "without the object": json.dumps([ROW]),
    "a spreadsheet": "Principal,Host\nUser:u,*",
    "header lost": table(cells(ACLS[0])).partition("\n")[2],
    "from a page; replace the no-break": table(cells(ACLS[0])).replace(" ", "\xa0"),
    "f:2: .*no-break": kafka(cells(ACLS[0])).replace(", host", ",\xa0host"),
    "a token": '{"sub": "u"}',
    "no listing of ACLs": "unable to connect",
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_named_with_what_to_do(tmp_path, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, REFUSED[message])


@pytest.mark.parametrize("text", [table(*map(cells, ACLS)), json.dumps({"matches": [[]] * 40})])
def test_too_many_acls_or_values_are_refused(tmp_path, monkeypatch, text):
    monkeypatch.setattr(listing, "MOST_ACLS", 3)
    with pytest.raises(InputError, match="more than 3 ACLs"):
        read(tmp_path, text)


def test_a_fault_in_a_large_listing_is_named_by_its_index(tmp_path, monkeypatch):
    monkeypatch.setattr(listing, "MOST_LOCATED", 10)
    with pytest.raises(InputError, match=r"f: matches\[1\].host: write"):
        read(tmp_path, json.dumps({"matches": [ROW, ROW | {"host": "localhost"}]}))


def test_a_listing_is_never_taken_for_an_empty_policy(gbac):
    Path("table").write_text(table())
    for name in (save_listing(Path("json"), ACLS), "table"):
        done = gbac("diff", name, name)
        assert (done.status, "give it with --state" in done.err) == (2, True)

import pytest
from pydantic import ValidationError

from gbac.identity.claims import ClaimPath, JsonPath, PrincipalMapping, groups_in
from gbac.resources.oidc import Oidc
from gbac.text import InputError


@pytest.mark.parametrize(
    ("value", "groups"),
    [
        ([" a ", "b,c", "a"], (" a ", "b,c", "a")),
        (" a ,\tb\v,,c\u00a0", ("a", "b", "", "c\u00a0")),
        ("", ("",)),
        (["a", 1], ()),
        (["a", None], ()),
        ({"a": "b"}, ()),
        (True, ()),
    ],
)
def test_each_shape_of_the_claim_gives_the_groups_that_the_broker_sees(value, groups):
    assert groups_in({"groups": value}, ClaimPath("$.groups"), "none") == groups


def test_suffix_keeps_what_follows_the_last_slash():
    assert groups_in({"g": ["/a/ b", "c/", "d"]}, ClaimPath("$.g"), "suffix") == (" b", "", "d")


CLAIMS = {
    "groups": ["x,y", "z"],
    "a": {"b": ["nested"]},
    "cognito:groups": ["colon"],
    "https://corp/groups": ["slashes"],
    "https://example.com/groups": ["dotted"],
    "*": ["star"],
}


@pytest.mark.parametrize(
    ("path", "groups", "remedy"),
    [
        ("$.a.b", ("nested",), None),
        ("$.a/b", ("nested",), None),
        ("$.cognito:groups", ("colon",), None),
        ("$.https:~1~1corp~1groups", ("slashes",), None),
        ("$.groups.0", ("x", "y"), None),
        ("$.groups.00", (), None),
        ("$.https://example.com/groups", (), None),
        ("$.groups[*]", (), "write $.groups"),
        ("$.groups[0]", (), "write $.groups"),
        ("$.groups.*", (), "write $.groups"),
        ("$..groups", (), "write $.groups"),
        ("$.['groups']", (), "write $.groups"),
        ("$.['https://corp/groups']", (), "write $.https:~1~1corp~1groups"),
        ("$.['https://example.com/groups']", (), "rename the claim"),
        ("$.groups[?(@.x)]", (), "name the list itself"),
    ],
)
def test_a_path_means_what_it_means_to_the_broker(path, groups, remedy):
    assert groups_in(CLAIMS, ClaimPath(path), "none") == groups
    misreading = ClaimPath(path).misreading()
    assert remedy in misreading if remedy else misreading is None


@pytest.mark.parametrize("path", ["groups", "$", "$['groups']", "$.a~b"])
def test_a_path_that_the_broker_refuses_is_refused(path):
    with pytest.raises(InputError, match="the broker refuses"):
        ClaimPath(path)


@pytest.mark.parametrize(
    ("path", "groups"),
    [
        ("$.groups", ("x,y", "z")),
        ("$.groups[*]", ("x,y", "z")),
        ("$.groups[0]", ("x", "y")),
        ("$..b", ("nested",)),
        ("$.a.*", ("nested",)),
        ("$['https://example.com/groups']", ("dotted",)),
        ("$.a[0]", ()),
        ("$.absent[*]", ()),
    ],
)
def test_a_jsonpath_means_what_the_standard_says(path, groups):
    assert groups_in(CLAIMS, JsonPath(path), "none") == groups


@pytest.mark.parametrize("path", ["groups", "$", "$.cognito:groups", "$.a.`parent`", "$.groups[?(@.x)]"])
def test_a_faulty_jsonpath_is_refused(path):
    with pytest.raises(InputError, match="not a JSONPath"):
        JsonPath(path)


def test_a_jsonpath_cannot_be_managed():
    with pytest.raises(ValidationError, match="remove pathSyntax or manage"):
        Oidc.model_validate({"pathSyntax": "jsonpath", "manage": True})


@pytest.mark.parametrize(
    ("mapping", "user"),
    [
        ("$.email", "Änn.Lee@corp.example"),
        ("$.email/([^@]+)@.*/$1/L", "Änn.lee"),
        ("$.email/([^@]+)@(.*)/$2\\/$1/U", "CORP.EXAMPLE\\/ÄNN.LEE"),
        ("$.email/[^@]+/x/", None),
        ("$.email/.+//", None),
        ("$.number", None),
        ("$.absent", None),
    ],
)
def test_a_mapping_finds_the_user_in_the_claims(mapping, user):
    assert PrincipalMapping(mapping).user_in({"email": "Änn.Lee@corp.example", "number": 7}) == user


# Each result is what libc++'s std::regex gives.
REPLACEMENTS = [
    ("([[:alpha:][:digit:]]+)-.*", "$1", "ab1-c", "ab1"),
    ("(.{2}).*", "$1", "éa", "é"),
    ("(.)", "$1", "é", None),
    ("(.+)", "$1", "a\rb", None),
    ("([^]+)", "$1", "a\nb", "a\nb"),
    ("a[]", "x", "a", None),
    ("(a)$\\n?", "$1", "a\n", None),
    ("(.*)", "x-$1", "a", "x-ax-"),
    ("^(.*)$", "x-$1", "a", "x-a"),
    ("(a)(b)", "$02$001$10$3$$1$", "ab", "bab1$1$"),
    ("a|ab", "[$`|$']", "ab", "[|b]b"),
    ("(?:(a)|b)+", "<$1>", "ab", "<>"),
    ("(?:x)(a)\\1", "$1", "xaa", "a"),
    ("\\x41\\u0042\\cJ\\@", "x", "AB\n@", "x"),
    ("[\\w.-]+", "$&", "a.b-c", "a.b-c"),
    ("[a[&&~-]+", "$&", "a[&~-", "a[&~-"),
    ("\\w+", "$&", "é", None),
    ("(?!root)(\\S+)", "$1", "root", None),
]


@pytest.mark.parametrize(("regex", "replacement", "claim", "user"), REPLACEMENTS)
def test_a_mapping_is_run_as_libcxx_runs_it(regex, replacement, claim, user):
    assert PrincipalMapping(f"$.sub/{regex}/{replacement}/").user_in({"sub": claim}) == user


REFUSED = r"(?i)a (?P<n>a) (?<n>a) (?<=a)b (?>a) (?#c) \Aa a\z \pL \_ a{,2} a{2,1} a*+ a** ^* (?=a)* a} a] [a (a a)"


@pytest.mark.parametrize("regex", [*REFUSED.split(), r"[\w-.]", r"[a-\d]", "[[:word:]]", r"\x4", r"[\1]", r"\2(a)"])
def test_an_expression_that_the_broker_refuses_is_refused(regex):
    with pytest.raises(InputError, match="the broker refuses the regular expression"):
        PrincipalMapping(f"$.sub/{regex}/x/")

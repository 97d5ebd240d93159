import base64
import http.server
import json
import threading
import time
from pathlib import Path

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

KEY, OTHER_KEY = (rsa.generate_private_key(65537, 2048) for _ in range(2))
ISSUER = "https://127.0.0.1/issuer"
NOW = int(time.time())
CLAIMS = {"iss": ISSUER, "aud": "redpanda", "sub": "ann", "groups": ["engineering"]}


def encoded(data):
    return base64.urlsafe_b64encode(data if isinstance(data, bytes) else json.dumps(data).encode()).decode().rstrip("=")


def sign(header=(), key=KEY, **claims):
    """By hand, as PyJWT will not write the odd headers that some tests need."""
    signed = f"{encoded({'alg': 'RS256', 'kid': 'k', 'typ': 'JWT'} | dict(header))}.{encoded(CLAIMS | claims)}"
    return f"{signed}.{encoded(jwt.get_algorithm_by_name('RS256').sign(signed.encode(), key))}"


def jwk(key, **fields):
    return jwt.algorithms.RSAAlgorithm.to_jwk(key.public_key(), as_dict=True) | fields


TOKEN = sign()
KEYS = {"keys": [jwk(OTHER_KEY, kid="k", use="enc"), jwk(KEY, kid="k"), jwk(OTHER_KEY, kid="old", alg="RS256")]}


@pytest.fixture
def token(gbac):
    def run(content, *flags, output="json"):
        Path("t").write_text(content if isinstance(content, str) else json.dumps(content))
        done = gbac("token", "t", *flags, "-o", output)
        assert not any(part[:20] in done.out + done.err for part in TOKEN.split("."))
        done.answer = json.loads(done.out) if done.out and output != "text" else None
        return done

    return run


@pytest.fixture
def verify(token):
    def run(content, *flags, keys=KEYS, **options):
        Path("jwks").write_text(json.dumps(keys))
        return token(content, "--verify", "--issuer", ISSUER, "--jwks", "jwks", *flags, **options)

    return run


PASTED = {
    "a header": f'"Authorization: Bearer {TOKEN}"\r\n',
    "curly quotes": f"bearer \u201c{TOKEN}\u201d",
    "wrapped": "\n  ".join(TOKEN[start : start + 70] for start in range(0, len(TOKEN), 70)),
    "a response": json.dumps({"id_token": sign(sub="other"), "access_token": TOKEN}, indent=2),
    "the Azure command line": json.dumps({"accessToken": TOKEN, "subscription": "s"}),
    "a variable": f"TOKEN={TOKEN}\n",
    "a shell script": f"# OLD={sign(sub='old')}\nexport URL=https://x\nexport JWT='{TOKEN}' # ours\nexport N=1\n",
    "a file of settings": f"ID_TOKEN={sign(sub='other')}\nACCESS_TOKEN={TOKEN}\nREFRESH_TOKEN={sign(sub='r')}\nN=1\n",
    "PowerShell": f'$env:TOKEN = "Bearer {TOKEN}"',
    "YAML": f"user: ann\ntoken: {TOKEN[:99]}\n  {TOKEN[99:]}\n",
    "a form": f"access_token={TOKEN}&token_type=Bearer",
    "a fragment": f"#access_token={TOKEN}&token_type=Bearer",
}


@pytest.mark.parametrize("content", PASTED.values(), ids=PASTED)
def test_a_token_is_taken_as_it_is_pasted(verify, content):
    assert verify(content).answer.items() >= {"principal": "User:ann", "verified": True, "warnings": []}.items()


UNREADABLE = {
    "opaque": ("2YotnFZFEjr1zCsicMWpAA", "opaque"),
    "opaque in a response": ({"access_token": "2YotnFZFEjr1zCsicMWpAA"}, "opaque"),
    "encrypted": (encoded({"alg": "dir", "enc": "A256GCM"}) + "..aXY.Y3Q.dGFn", "encrypted"),
    "cut short": (TOKEN[:90], "3 parts"),
    "damaged": (TOKEN.replace(".", ".!", 1), "damaged"),
    "claims in a list": ([CLAIMS], "one JSON object"),
    "claims in a fence": (f"```\n{json.dumps(CLAIMS)}\n```", "t:1: not valid JSON"),
    "empty": ("\n", "has no token"),
    "a refusal": ({"error": "invalid_grant"}, "refused the request: invalid_grant"),
    "its reason": ({"error": "a", "error_description": "bad\x1b 2YotnFZFEjr1zCsicMWpAA"}, "a: bad\\x1b ..."),
    "Okta's refusal": ({"errorCode": "E0000011", "errorSummary": "Invalid token"}, "E0000011: Invalid token"),
    "a nested refusal": ({"error": {"code": 401, "message": "Expired"}}, "401: Expired"),
    "a redirect": ("http://127.0.0.1/cb?error=access_denied&error_description=Not+you", "access_denied: Not you"),
    "an ID token alone": ({"id_token": "x"}, "no access_token"),
    "a web page": ("<html><style>a{b:c}</style>", "web page"),
    "what jq prints for nothing": ("null\n", "has no token"),
    "an empty variable": ("export TOKEN=\n", "has no token"),
    "two variables": (f"A={TOKEN}\nB={TOKEN}", 'several tokens, in "A", "B"'),
    "a claim twice": ('{"sub": "a", "groups": ["a"], "groups": []}', '"groups" is given twice'),
}


@pytest.mark.parametrize(("content", "message"), UNREADABLE.values(), ids=UNREADABLE)
def test_what_is_no_readable_token_is_named(token, content, message):
    done = token(content)
    assert (done.status, message in done.err, "2Yotn" in done.err) == (2, True, False)


@pytest.mark.parametrize("words", [[TOKEN], ["Bearer", TOKEN], ["2YotnFZFEjr1zCsicMWpAA"]])
def test_a_token_in_place_of_a_file_is_not_repeated(gbac, words):
    done = gbac("token", *words)
    assert (done.status, words[-1][:12] in done.err) == (2, False)


RULES = [
    (sign({"typ": "at+jwt"}), "typ"),
    (sign({"kid": ""}), "kid"),
    (sign({"kid": "unknown"}), "kid"),
    (sign({"alg": None}), "alg"),
    (jwt.encode(CLAIMS, "k" * 32, headers={"kid": "k"}), "alg"),
    (TOKEN.rpartition(".")[0] + ".", "signature"),
    (sign(key=OTHER_KEY), "signature"),
    (sign(iss=ISSUER + "/"), "iss"),
    (sign(aud=["account"]), "aud"),
    (sign(exp=NOW - 5), "exp"),
    (sign(iat=NOW + 3600), "iat"),
    (sign(nbf=NOW + 3600), "nbf"),
    (sign(sub=7), "principal"),
    (sign({"alg": "RS512", "typ": 1}, aud=["account", "redpanda"], exp=1.5, nbf="soon"), None),
]


@pytest.mark.parametrize(("content", "rule"), RULES, ids=[str(rule) for _, rule in RULES])
def test_verification_names_the_rule_that_fails(verify, content, rule):
    done = verify(content)
    assert (done.status, done.answer["verified"]) == (int(bool(rule)), not rule)
    assert (done.answer["refusal"] or {}).get("rule") == rule


def test_skew_and_a_single_key_are_forgiven(verify):
    content = sign({"kid": "unknown"}, exp=NOW - 5)
    assert verify(content, "--clock-skew", "7200", keys={"keys": KEYS["keys"][:2]}).answer["verified"]


def test_without_verify_it_says_so_and_only_warns(token):
    done = token(sign(exp=NOW - 5), output="text")
    assert (done.status, "nothing was verified" in done.out, "expired" in done.err) == (0, True, True)


def test_verify_needs_a_signature_and_an_issuer_that_the_user_names(token, verify):
    assert "--issuer" in token(TOKEN, "--verify").err
    assert "bare claims" in verify(CLAIMS).err


def test_keys_are_found_by_discovery_and_only_where_that_is_safe(token):
    class Provider(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            page = pages.get(self.path.split("/")[1])
            self.send_response(200 if page else 302)
            self.send_header("Location", "/good")
            self.end_headers()
            self.wfile.write(json.dumps(page).encode())

    with http.server.HTTPServer(("127.0.0.1", 0), Provider) as server:
        url = f"http://127.0.0.1:{server.server_port}"
        pages = {
            "keys": KEYS,
            "good": {"issuer": ISSUER, "jwks_uri": f"{url}/keys"},
            "file": {"issuer": ISSUER, "jwks_uri": Path("t").resolve().as_uri()},
        }
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        done = {name: token(TOKEN, "--verify", "--issuer", f"{url}/{name}") for name in [*pages, "moved"]}
        server.shutdown()
    assert done["good"].answer["verified"]
    assert "only over HTTPS" in done["file"].err
    assert "no discovery document" in done["keys"].err
    assert "answered 302" in done["moved"].err


DIAGNOSES = {
    "overage": ({"_claim_names": {"groups": "src1"}}, (), "denies of their groups are lost too. Have Entra ID"),
    "implicit overage": ({"hasgroups": True}, (), "sends only hasgroups"),
    "missing": ({}, (), "is missing"),
    "empty": ({"groups": []}, (), "is an empty list"),
    "Okta": ({"Groups": ["a"]}, (), "path for that is $.Groups"),
    "Cognito": ({"cognito:groups": ["a"]}, (), "path for that is $.cognito:groups"),
    "Cognito by JSONPath": ({"cognito:groups": ["a"]}, ("--path-syntax", "jsonpath"), "is $['cognito:groups']"),
    "Keycloak": ({"realm_access": {"roles": ["a"]}}, (), "path for that is $.realm_access.roles"),
    "Auth0": ({"https://a.example/groups": ["a"]}, ("--claim-path", "$.https://a.example/groups"), "name with a dot"),
    "JSONPath": ({"groups": ["a"]}, ("--claim-path", "$.groups[*]"), "plain keys"),
    "an object": ({"groups": {"a": 1}}, (), "is an object"),
    "one number": ({"groups": ["a", 1]}, (), "item 1 of the claim"),
    "a DN": ({"groups": "CN=a,OU=b,DC=c"}, (), "splits at its commas into 3 groups"),
    "a list in a string": ({"groups": '["a"]'}, (), "real list"),
    "brackets": ({"groups": "[a, b, temps]"}, (), 'denies of "a", "temps" are lost'),
    "brackets in a list": ({"groups": ["[a b]"]}, (), 'denies of "a", "b" are lost'),
    "spaces": ({"groups": "a b"}, (), 'one group, "a b". If it was meant as several groups, the allows and denies'),
    "semicolons": ({"groups": "a;b c,d"}, (), 'denies of "a", "b c" are lost'),
    "commas in a list": ({"groups": ["a,b"]}, (), 'one group, "a,b"'),
    "a client with dots": (
        {"resource_access": {"a.b": {"perms": ["x"]}}},
        ("--claim-path", "$.resource_access.a.b.perms"),
        "in Keycloak, add a mapper to the client that sends them under a claim name that has no dots",
    ),
    "dots elsewhere": ({"iss": ISSUER, "extn.groups": ["a"]}, (), "have the identity provider send them"),
    "Graph": ({"aud": "00000003-0000-0000-c000-000000000000"}, (), "for Microsoft Graph, not for the broker"),
    "Azure": ({"aud": ["https://management.azure.com/"], "groups": ["a"]}, (), "Resource Manager, not for"),
    "Okta's own": ({"iss": "https://a.okta.com", "aud": "https://a.okta.com"}, (), "custom authorization server"),
    "Entra v1": ({"iss": "https://sts.windows.net/t/", "groups": ["a"]}, (), "Entra ID v1 token"),
    "another audience": ({"aud": "a"}, ("--audience", "redpanda"), 'is for "a", not "redpanda"'),
    "that audience": ({"aud": "a"}, ("--audience", "a"), "only --verify shows"),
    "expired": ({"exp": 86400}, (), "expired at 1970-01-02T00:00:00Z"),
    "past the calendar": ({"iat": 10**20}, (), "issued in the future"),
    "replaced twice": ({}, ("--principal-mapping", "$.sub/(.*)/x-$1/"), "more than once"),
    "a trailing slash": ({"groups": ["a/"]}, ("--nested", "suffix"), "name is empty"),
    "a no-break space": ({"groups": ["a\xa0b"]}, (), "a stray space or an invisible character"),
    "decomposed": ({"groups": ["e\u0301"]}, (), "decomposed Unicode form"),
    "merged": ({"groups": ["/a/ops", "/b/ops"]}, ("--nested", "suffix"), 'merges "/a/ops", "/b/ops"'),
    "Cloud": ({}, ("--claim-path", "$.context.userinfo.groups"), "Cloud UI"),
}


@pytest.mark.parametrize(("claims", "flags", "warning"), DIAGNOSES.values(), ids=DIAGNOSES)
def test_a_diagnosis_is_a_warning(token, claims, flags, warning):
    done = token({"sub": "ann"} | claims, *flags)
    assert (done.status, warning in " ".join(done.answer["warnings"])) == (0, True)


@pytest.mark.parametrize("groups", ["a", "Data Platform, b", ["Data Platform"], ["CN=a,OU=b"], ["a, b", "c"]])
def test_ordinary_groups_get_no_warning(token, groups):
    assert token({"sub": "ann", "groups": groups}).answer["warnings"] == []


TENANT, WELL_KNOWN = "0" * 36, "/.well-known/openid-configuration"


@pytest.mark.parametrize(
    ("url", "issuer", "refusal"),
    [
        (ISSUER + WELL_KNOWN, ISSUER, None),
        (ISSUER + WELL_KNOWN + "?appid=1", ISSUER + "/", None),
        ("https://127.0.0.1/.well-known/oauth-authorization-server/issuer", ISSUER, None),
        (ISSUER + WELL_KNOWN, ISSUER + "2", "from that issuer"),
        (f"https://login.microsoftonline.com/{TENANT}{WELL_KNOWN}", f"https://sts.windows.net/{TENANT}/", None),
        (f"https://login.microsoftonline.com/{TENANT}/v2.0{WELL_KNOWN}", f"https://sts.windows.net/{TENANT}/", "v1"),
    ],
)
def test_with_a_file_of_keys_a_discovery_url_only_names_the_issuer(verify, monkeypatch, url, issuer, refusal):
    monkeypatch.delattr("gbac.identity.keys._fetch")
    answer = verify(sign(iss=issuer), "--issuer", url).answer
    assert refusal in answer["refusal"]["message"] if refusal else answer["verified"]


def test_keys_are_fetched_through_the_proxy(token, monkeypatch):
    seen = []

    class Proxy(http.server.BaseHTTPRequestHandler):
        def do_CONNECT(self):
            seen.append((self.path, self.headers["Proxy-Authorization"]))
            self.send_error(403)

    with http.server.HTTPServer(("127.0.0.1", 0), Proxy) as server:
        # Loopback is never proxied, so the choice is made here, and the issuer can stay on loopback.
        monkeypatch.setattr(
            "gbac.identity.keys.proxy_for", lambda _: f"http://u:s%40cret@127.0.0.1:{server.server_port}"
        )
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        done = token(TOKEN, "--verify", "--issuer", ISSUER)
        server.shutdown()
    assert seen == [("127.0.0.1:443", "Basic " + base64.b64encode(b"u:s@cret").decode())]
    assert ("HTTPS_PROXY" in done.err, "cret" in done.err) == (True, False)


def test_the_spelling_of_clouds_mapping_is_no_path(token):
    done = token(CLAIMS, "--claim-path", "${context.userinfo.groups}")
    assert (done.status, "Cloud UI" in done.err) == (2, True)


def test_a_login_can_be_printed_as_its_audit_event(token, verify):
    event = token(CLAIMS | {"groups": ["/a/b", "c"]}, "--nested", "suffix", output="ocsf").answer
    assert (event["type_uid"], event["status_id"], event["unmapped"]["simulated"]) == (300201, 1, True)
    assert event["user"]["groups"] == [{"type": "idp_group", "name": "b"}, {"type": "idp_group", "name": "c"}]
    refused = verify(sign(aud="other"), output="ocsf").answer
    assert (refused["status_id"], "groups" in refused["user"]) == (2, False)


def test_can_i_says_no_when_the_login_is_refused(gbac):
    Path("jwks").write_text(json.dumps(KEYS))
    words = ["can-i", "read", "topic/analytics-a", "-f", "examples/policy", "--token", "t", "-o", "json"]
    for content, basis in ((TOKEN, "allow"), (sign(key=OTHER_KEY), "login")):
        Path("t").write_text(content)
        done = gbac(*words, "--verify", "--issuer", ISSUER, "--jwks", "jwks")
        assert (done.status, json.loads(done.out)["basis"]) == (int(basis == "login"), basis)

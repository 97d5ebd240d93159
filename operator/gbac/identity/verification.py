"""Redpanda's rules for accepting a token, in its order.

They are not those of `jwt.decode`: the times are optional, `typ` is strict, and the header's `alg` picks nothing.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from gbac.identity import providers
from gbac.identity.claims import Claims
from gbac.identity.tokens import Token
from gbac.text import listed, quoted, timestamp

if TYPE_CHECKING:
    from gbac.identity.keys import Issuer


class Refusal(NamedTuple):
    rule: str
    message: str

    def __str__(self) -> str:
        return f"{self.rule}: {self.message}"


def refusals(token: Token, issuer: "Issuer | None", audience: str, skew: int, now: int) -> Iterator[Refusal]:
    """Each rule that a JWT breaks. Without an issuer, only those that the token shows by itself."""
    header, claims = token.header or {}, token.claims
    if not token.signature:
        yield Refusal("signature", "the token is not signed; get one that the identity provider signed with RS256")
    if isinstance(kind := header.get("typ"), str) and kind != "JWT":
        remedy = "have the identity provider issue plain JWT access tokens, not the RFC 9068 profile"
        yield Refusal("typ", f'the header\'s typ is {quoted(kind)}, and the broker takes only "JWT"; {remedy}')
    for name in ("alg", "kid"):
        if not (isinstance(header.get(name), str) and header[name]):
            yield Refusal(name, f"the header has no {name}; have the identity provider set it")
    unproven = _unproven(token, issuer) if issuer else None
    signature_holds = issuer and not unproven  # then the broker never looks at the header's alg
    if not signature_holds and header.get("alg") not in ("RS256", "", None):
        remedy = "have the identity provider sign with RS256"
        yield Refusal(
            "alg", f"the token is signed with {quoted(str(header['alg']))}, which the broker does not support; {remedy}"
        )
    if unproven:
        yield unproven
    if issuer:
        yield from _wrong_issuer(claims, issuer)
        yield from wrong_audience(claims, audience)
    yield from wrong_times(claims, skew, now)


def _wrong_issuer(claims: Claims, issuer: "Issuer") -> Iterator[Refusal]:
    accepted = [issuer.name, f"{issuer.name}/"] if issuer.or_with_slash else [issuer.name]
    if claims.get("iss") not in accepted:
        found = quoted(str(claims.get("iss", "")))
        remedy = providers.ENTRA_V1_REMEDY if providers.is_entra_v1(claims) else "get a token from that issuer"
        yield Refusal("iss", f"the token's issuer is {found}, not exactly {quoted(issuer.name)}; {remedy}")


def wrong_audience(claims: Claims, audience: str) -> Iterator[Refusal]:
    if audience not in (audiences := providers.audiences(claims)):
        remedy = "add that audience in the identity provider, or pass the broker's oidc_token_audience as --audience"
        yield Refusal("aud", f"the token is for {listed(audiences) or 'no audience'}, not {quoted(audience)}; {remedy}")


def wrong_times(claims: Claims, skew: int, now: int) -> Iterator[Refusal]:
    times = {name: value for name in ("exp", "iat", "nbf") if type(value := claims.get(name)) is int}
    if times.get("exp", now) + skew < now:
        yield Refusal("exp", f"the token expired at {timestamp(times['exp'])}; get a new one")
    for name, event in (("iat", "was issued"), ("nbf", "becomes valid")):
        if times.get(name, now) - skew > now:
            remedy = "check the clocks, or pass the broker's oidc_clock_skew_tolerance as --clock-skew"
            yield Refusal(name, f"the token {event} in the future, at {timestamp(times[name])}; {remedy}")


def _unproven(token: Token, issuer: "Issuer") -> Refusal | None:
    """Why the signature does not prove the token, if it does not. An issuer's only key is used whatever its id."""
    key_id = (token.header or {}).get("kid")
    keys = issuer.keys if len(issuer.keys) == 1 else [key for key in issuer.keys if key.key_id == key_id]
    if not keys:
        found = f"the issuer has no RS256 signing key {quoted(str(key_id))}"
        return Refusal("kid", f"{found}; check that this is the token's issuer, and that the key was not rotated out")
    if not keys[0].Algorithm.verify(token.signed, keys[0].key, token.signature):
        cause = providers.other_api(token.claims) or "the token was changed, or is another issuer's"
        return Refusal("signature", f"the signature does not match the issuer's key; {cause}")
    return None

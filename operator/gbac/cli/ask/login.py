"""From a token and the broker's settings to who is logged in, for `token` and `can-i --token`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from gbac.cli.options import flag
from gbac.cli.sources.loaded import Loaded
from gbac.identity import providers
from gbac.identity.claims import Nested, PathSyntax, PrincipalMapping, groups_in
from gbac.identity.diagnosis import diagnose
from gbac.identity.tokens import Token, read_token
from gbac.identity.verification import Refusal, refusals, wrong_audience, wrong_times
from gbac.resources.oidc import Oidc
from gbac.text import InputError, name_of, quoted

_DEFAULT_AUDIENCE = "redpanda"


class Login(NamedTuple):
    user: str | None
    groups: tuple[str, ...]
    subject: str | None
    settings: Oidc
    checked: bool  # whether it was put to an issuer's keys
    refusal: Refusal | None
    diagnoses: list[str]
    broken: list[Refusal]  # the broker's rules that the token breaks, apart from one that verifying it named

    @property
    def warnings(self) -> list[str]:
        return self.diagnoses + [f"the broker refuses this login. {rule}" for rule in self.broken]

    @property
    def verified(self) -> bool:
        return self.checked and not self.refusal

    @property
    def verification(self) -> str:
        if not self.checked:
            return "no; nothing was verified against the issuer's keys. Pass --verify and --issuer URL"
        return f"no; the broker refuses the login. {self.refusal}" if self.refusal else "yes"


@dataclass(frozen=True)
class LoginOptions:
    claim_path: Annotated[str | None, flag("PATH", "The broker's oidc_group_claim_path.")] = None
    path_syntax: Annotated[PathSyntax | None, typer.Option(help="How the broker reads --claim-path.")] = None
    nested: Annotated[Nested | None, typer.Option(help="The broker's nested_group_behavior.")] = None
    principal_mapping: Annotated[str | None, flag("RULE", "The broker's oidc_principal_mapping.")] = None
    verify: Annotated[bool, typer.Option("--verify", help="Check the token by the broker's rules.")] = False
    issuer: Annotated[str | None, flag("URL", "To verify: the issuer's URL, or its discovery URL.")] = None
    jwks: Annotated[Path | None, flag("FILE", "To verify: the issuer's keys, so that nothing is fetched.")] = None
    audience: Annotated[
        str | None, flag("NAME", f"The broker's oidc_token_audience.  [default: {_DEFAULT_AUDIENCE}, to verify]")
    ] = None
    clock_skew: Annotated[int, flag("SECONDS", "The broker's oidc_clock_skew_tolerance.", min=0)] = 0

    def login(self, file: Path, loaded: Loaded) -> Login:
        """The flags win over the connection's settings."""
        flags = {
            "group_claim_path": self.claim_path,
            "path_syntax": self.path_syntax,
            "nested_group_behavior": self.nested,
            "principal_mapping": self.principal_mapping,
        }
        oidc = loaded.oidc.model_copy(update={name: value for name, value in flags.items() if value is not None})
        path, mapping, token = oidc.group_path, PrincipalMapping(oidc.principal_mapping), read_token(file)
        claims, checked = token.claims, bool(self.verify or self.issuer or self.jwks)
        broken = self._refusals(token, name_of(file), checked, int(loaded.declared.now))
        # Verifying names the first broken rule as the refusal. Without it, only the lack of a user refuses the login.
        refusal = broken.pop(0) if checked and broken else None
        if (user := mapping.user_in(claims)) is None:
            remedy = mapping.path.misreading() or "its claim must be text, and its expression must match all of it"
            broken.append(Refusal("principal", f"the mapping {quoted(oidc.principal_mapping)} gives no user; {remedy}"))
            refusal = refusal or (broken.pop() if checked else broken[-1])
        warnings = [*diagnose(claims, path, oidc.nested_group_behavior), *mapping.surprises(claims)]
        if providers.is_entra_v1(claims) and not (checked or providers.other_api(claims)):
            warnings.append(providers.ENTRA_V1_REMEDY)
        if self.audience in providers.audiences(claims) and not checked:
            warnings.append("the token names that audience, but only --verify shows that the token is genuine")
        subject = claims["sub"] if isinstance(claims.get("sub"), str) else None
        groups = groups_in(claims, path, oidc.nested_group_behavior)
        return Login(user, groups, subject, oidc, checked, refusal, warnings, broken)

    def _refusals(self, token: Token, file: str, checked: bool, now: int) -> list[Refusal]:
        issuer = None
        if checked:
            if not self.issuer:
                # Anyone can sign a token that names an issuer of their own.
                raise InputError("say whom the broker trusts, with --issuer URL; the token's own iss proves nothing")
            if token.header is None:
                raise InputError(f"{file}: bare claims have no signature to verify; give the JWT itself")
            from gbac.identity import keys  # cryptography would slow every command's start

            issuer = keys.from_file(self.issuer, self.jwks) if self.jwks else keys.discover(self.issuer)
        audience = _DEFAULT_AUDIENCE if self.audience is None else self.audience
        broken = [] if checked or self.audience is None else list(wrong_audience(token.claims, audience))
        if token.header is None:
            return [*broken, *wrong_times(token.claims, self.clock_skew, now)]
        return [*broken, *refusals(token, issuer, audience, self.clock_skew, now)]

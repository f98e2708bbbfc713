"""Defines `spec.cdn`: the caches between a bucket and its readers."""

from typing import Annotated, Literal

from pydantic import Field

from objmeta.policy.checks import Check, Model, matching, not_matching
from objmeta.policy.scalars import BaseUrl
from objmeta.policy.spec.store import SecretRef

TOKEN_KEY = "cdnToken"
_PROVIDERS_NEEDING_ID = ("cloudfront", "cloudflare")


class Cdn(Model):
    provider: Literal["http", "huawei", "cloudfront", "cloudflare"]
    """Whose API purges it. http sends PURGE, as Varnish, nginx and Fastly take it."""
    url: BaseUrl
    """Where readers get the keys under keyPrefix."""
    key_prefix: Annotated[str, Field(max_length=1024)] | None = None
    """The folder of the bucket that url leads to. The whole bucket, if left out."""
    id: (
        Annotated[
            str,
            Field(max_length=64),
            matching(r"^[A-Za-z0-9_-]+$", "must be the id alone: letters, digits, _ and -"),
        ]
        | None
    ) = None
    """CloudFront's distribution, Cloudflare's zone, or Huawei's enterprise project."""
    secret_ref: SecretRef | None = None
    """A Secret with the key cdnToken. For huawei and cloudfront, one with access keys, if the
    bucket's are not to be used."""
    endpoint: BaseUrl | None = None
    """The API, if not the vendor's own. For http, where PURGE goes if not to url."""
    token_header: (
        Annotated[
            str,
            Field(max_length=64),
            matching(r"^[A-Za-z][A-Za-z0-9-]*$", "must be a header's name, like Fastly-Key"),
            not_matching(
                r"(?i)^(host|connection|content-length|transfer-encoding|upgrade|expect)$",
                "is a header that HTTP itself needs; choose another, like X-Purge-Token",
            ),
        ]
        | None
    ) = None
    """For http: the header that carries cdnToken. Authorization, as a bearer, if left out."""
    max_paths: Annotated[int, Field(ge=1, le=10_000)] | None = None
    """The most paths purged for one pass, 500 if left out. Past it, folders are purged instead,
    where the provider can."""

    checks = (
        Check(
            "cloudfront needs the distribution's id, and cloudflare the zone's",
            lambda self: self.id or self.provider not in _PROVIDERS_NEEDING_ID,
            f"has(self.id) || !(self.provider in {list(_PROVIDERS_NEEDING_ID)})",
            at="id",
        ),
        Check(
            "tokenHeader is for provider: http with a secretRef; remove it, or add that",
            lambda self: not self.token_header or (self.provider == "http" and self.secret_ref),
            "!has(self.tokenHeader) || self.provider == 'http' && has(self.secretRef)",
            at="tokenHeader",
        ),
    )

    @property
    def folder(self) -> str:
        return self.key_prefix.removesuffix("/") + "/" if self.key_prefix else ""

    @property
    def signs(self) -> bool:
        """Whether requests to the CDN are signed with access keys. The others send a token."""
        return self.provider in ("huawei", "cloudfront")

    @property
    def needs_credentials(self) -> bool:
        return self.provider != "http" or self.secret_ref is not None

    @property
    def most_paths(self) -> int:
        return self.max_paths or 500

"""Chooses the provider class that a CDN's spec names."""

from objmeta.cdn.providers.cloudflare import Cloudflare
from objmeta.cdn.providers.cloudfront import CloudFront
from objmeta.cdn.providers.http import Http
from objmeta.cdn.providers.huawei import Huawei
from objmeta.cdn.providers.protocol import CdnProvider
from objmeta.policy.spec.cdn import Cdn

_PROVIDERS: dict[str, type[CdnProvider]] = {
    "http": Http,
    "huawei": Huawei,
    "cloudfront": CloudFront,
    "cloudflare": Cloudflare,
}


def provider_of(cdn: Cdn) -> CdnProvider:
    return _PROVIDERS[cdn.provider](cdn)

"""Good and bad specs, which `objmeta validate` and a real API server must judge alike."""

from typing import NamedTuple

OBS = {"name": "bucket", "endpoint": "obs.example.com", "secretRef": {"name": "keys"}}
SWIFT = {"provider": "swift", "name": "Some Container", "secretRef": {"name": "keys"}}
S3 = {"provider": "s3", "name": "bucket", "region": "eu-west-1", "secretRef": {"name": "keys"}}
BY_PROVIDER = {"serviceAccountName": "web", "identityProvider": "my-cluster"}
BY_ROLE = {"serviceAccountName": "web", "role": "arn:aws:iam::123456789012:role/metadata"}
SQS = {"queueUrl": "https://sqs.eu-west-1.amazonaws.com/123456789012/uploads"}
SITE = {"provider": "http", "url": "https://www.example.com/"}


class Bad(NamedTuple):
    spec: dict
    says: str  # part of the message of `validate`
    # Part of the API server's message, if that differs. None: no schema can tell, and the
    # operator stalls the policy.
    server_says: str | None = ""


def spec(*rules, bucket=OBS, **more):
    return {
        "bucket": bucket,
        "rules": list(rules) or [{"set": {"cacheControl": "no-cache"}}],
        **more,
    }


def setting(bucket=OBS, **values):
    return spec({"set": values}, bucket=bucket)


def matching(**match):
    return spec({"match": match, "set": {"cacheControl": "no-cache"}})


def removing(*names, bucket=OBS):
    return spec({"remove": list(names)}, bucket=bucket)


GOOD = {
    "minimal": spec(),
    "every option": spec(
        selector={"prefix": "site/", "include": ["**/*.{js,css}"], "exclude": ["[!a-z]*"]},
        directive="REPLACE",
        mode="Audit",
        suspend=True,
        interval="1h30m",
        fullScanInterval="7d",
        limits={"concurrency": 8, "requestsPerSecond": 0.5, "maxChanges": 0},
        journal={"prefix": ".journal", "bucket": "other"},
        parallelism=4,
        rehearse=False,
        priority=-5,
    ),
    "notifications": spec(
        bucket=S3, notifications={"webhook": {"secretRef": {"name": "hook"}}, "sqs": SQS}
    ),
    "cdns": spec(
        cdn=[
            SITE | {"secretRef": {"name": "cdn"}, "tokenHeader": "Fastly-Key"},
            SITE | {"endpoint": "http://nginx:8080/purge/", "keyPrefix": "site/"},
            SITE | {"provider": "cloudfront", "id": "E2EXAMPLE", "maxPaths": 10},
            SITE | {"provider": "huawei", "url": "https://www.example.com/%E4%B8%AD"},
        ]
    ),
    "an identity on obs": spec(bucket=OBS | {"identity": BY_PROVIDER}),
    "an identity on s3": spec(bucket=S3 | {"identity": BY_ROLE}),
    "a tenant's bucket": spec(bucket=S3 | {"name": "acme:bucket"}),
    "whole requests a second": spec(limits={"requestsPerSecond": 100}),
    "every field": setting(
        cacheControl="max-age=1",
        contentDisposition='attachment; filename="é $(basename)"',
        contentEncoding="gzip",
        contentLanguage="no",
        contentType="auto",
        expires="2030-01-31T00:00:00+01:00",
        websiteRedirectLocation="/$(key)",
        storageClass="WARM",
        metadata={"Owner": "café $$(literal) $5", "a.b_c": "$(ext)"},
        tags={"Team": "", "kind": "$(ext)"},
    ),
    "http date": setting(expires="Thu, 31 Jan 2030 00:00:00 GMT"),
    "sizes": matching(minSize=1024, maxSize="1.5Mi"),
    "nested and escaped braces": matching(include=["{a,{b,c}}/\\{x\\}", "[{]"]),
    "conditions": matching(
        where={"cacheControl": "", "tags.A b": "x*"}, unless={"metadata.a": "{1,2}"}
    ),
    "regex with groups": spec(
        {
            "match": {"regex": r"^teams/(?P<team>[^/]+)/\d"},
            "set": {
                "tags": {"t": "$(team)"},
                "metadata": {"t": "$(team)"},
                "contentLanguage": "$(team)",
            },
        }
    ),
    "auto": setting(contentType="auto; charset=utf-8", contentEncoding="auto"),
    "content and hashes": spec(
        {"match": {"hashed": True}, "set": {"contentType": "auto"}}, readContent=True
    ),
    "stored values": setting(
        contentType="$(metadata.content-type)",
        contentDisposition='attachment; filename="$(filename)"',
        websiteRedirectLocation="$(tags.Moved to)",
        metadata={"was": "it was $(cacheControl)"},
        tags={"build": "$(metadata.build)"},
    ),
    "a key with the prefix": spec(
        {"match": {"where": {"metadata.x-amz-meta-a": "?*"}}, "remove": ["metadata.x-amz-meta-a"]}
    ),
    "named objects": spec(selector={"objects": [{"key": "a"}, {"key": "b", "versionId": "v"}]}),
    "removals": removing("expires", "metadata.cache-control", "tags.A b", "metadata", "tags"),
    "address and port": spec(bucket=OBS | {"endpoint": "http://[::1]:9000/"}),
    "swift expiry": setting(SWIFT, deleteAfter="30d", metadata={"a_b": "x"}),
    "swift removal": removing("deleteAt", bucket=SWIFT),
    "s3": setting(S3, storageClass="GLACIER_IR", tags={"path": "a/b=c é", "name": "$(key)"}),
}

BAD = {
    "no rules": Bad({"bucket": OBS, "rules": []}, "must not be empty", "at least 1 items"),
    "too many rules": Bad(spec(*[{"remove": ["expires"]}] * 101), "limit of 100", "at most 100"),
    "rule that does nothing": Bad(spec({"match": {"include": ["*"]}}), "needs `set` or `remove`"),
    "empty set": Bad(spec({"set": {}}), "is empty", "at least 1 properties"),
    "empty selector": Bad(spec(selector={}), "is empty", "at least 1 properties"),
    "empty match": Bad(matching(), "is empty", "at least 1 properties"),
    "empty include": Bad(matching(include=[]), "must not be empty", "at least 1 items"),
    "misspelt field": Bad(spec(selector={"prefx": "a"}), "did you mean `prefix`", "unknown field"),
    "unknown provider": Bad(
        spec(bucket=OBS | {"provider": "gcs"}), "one of obs", "supported values"
    ),
    "no endpoint": Bad(spec(bucket={"name": "bucket"}), "OBS needs bucket.endpoint"),
    "s3 with no address": Bad(
        spec(bucket={"provider": "s3", "name": "bucket"}), "bucket.endpoint or bucket.region"
    ),
    "password in endpoint": Bad(
        spec(bucket=OBS | {"endpoint": "https://a:b@h"}), "no path or password"
    ),
    "path in endpoint": Bad(spec(bucket=OBS | {"endpoint": "https://h/b"}), "no path or password"),
    "port out of range": Bad(spec(bucket=OBS | {"endpoint": "h:99999"}), "address or port", None),
    "bucket that is a host": Bad(
        spec(bucket=OBS | {"name": "evil.example/#"}), "bucket.name on OBS"
    ),
    "secret elsewhere": Bad(spec(bucket=OBS | {"secretRef": {"name": "../x"}}), "Kubernetes name"),
    "lower-case directive": Bad(spec(directive="replace"), "'REPLACE'", "supported values"),
    "interval without unit": Bad(spec(interval="10"), "duration like 30s"),
    "interval as a number": Bad(spec(interval=10), "duration with a unit", "of type string"),
    "zero interval": Bad(spec(interval="0s"), "at least 1s"),
    "zero concurrency": Bad(spec(limits={"concurrency": 0}), "at least 1", "or equal to 1"),
    "objects and prefix": Bad(
        spec(selector={"prefix": "a", "objects": [{"key": "a"}]}), "takes the place of a listing"
    ),
    "empty key": Bad(spec(selector={"objects": [{"key": ""}]}), "not be empty", "at least 1 chars"),
    "open brace": Bad(matching(include=["*.{js"]), "never closed", "should match"),
    "open bracket": Bad(matching(include=["[a-z"]), "has no partner", "should match"),
    "backward range": Bad(matching(include=["[z-a]"]), "runs backwards", None),
    "too many globs": Bad(matching(include=["a" * 1000] * 17), "16,384 characters in all", None),
    "costly regexes": Bad(
        spec(*[{"match": {"regex": "(?:[ab]?){999}" * 8}, "remove": ["expires"]}] * 100),
        "131,072 steps in all",
        None,
    ),
    "size unit": Bad(matching(minSize="10MB"), "size like", "should match"),
    "negative size": Bad(matching(minSize=-1), "size like", "or equal to 0"),
    "sizes crossed": Bad(matching(minSize=2000, maxSize=1000), "minSize is above maxSize"),
    "with a unit": Bad(matching(minSize="2Mi", maxSize=1000), "minSize is above maxSize", None),
    "line break": Bad(setting(cacheControl="a\r\nX-Evil: 1"), "line break"),
    "line break in custom value": Bad(setting(metadata={"a": "b\n"}), "line break", "should match"),
    "blank value": Bad(setting(cacheControl=" "), "name it in `remove`"),
    "blank custom value": Bad(setting(metadata={"a": ""}), "name it in `remove`", "should match"),
    "non-ascii header": Bad(setting(cacheControl="é"), "must be ASCII"),
    "number": Bad(setting(metadata={"a": 1}), "put it in quotes", "of type string"),
    "unknown variable": Bad(setting(contentDisposition="$(name)"), "may hold only $(key)"),
    "the key as a type": Bad(setting(contentType="$(key)"), "must be auto"),
    "unknown custom variable": Bad(setting(metadata={"a": "$(x)"}), "may hold only", None),
    "unknown tag variable": Bad(setting(tags={"a": "$(x)"}), "may hold only"),
    "open variable": Bad(setting(metadata={"a": "$(key"}), "may hold only", "should match"),
    "unknown group": Bad(
        spec({"match": {"regex": "(?P<a>.)"}, "set": {"tags": {"a": "$(b)"}}}), "named groups", None
    ),
    "group named key": Bad(matching(regex="(?P<key>.)"), "another name", None),
    "glob as regex": Bad(matching(regex="*.js"), "belongs in `include`", "not an RE2 expression"),
    "look-ahead": Bad(matching(regex="^(?!sw)"), "no look-around", "not an RE2 expression"),
    "huge regex": Bad(matching(regex=r"\pL{999}"), "too large", None),
    "empty where": Bad(matching(where={}), "must not be empty", "at least 1 properties"),
    "wire-spelt where": Bad(
        matching(where={"Cache-Control": ""}), "mean `cacheControl`", "is not a field"
    ),
    "whole group in where": Bad(matching(unless={"tags": "a"}), "is not a field"),
    "open brace in where": Bad(matching(where={"expires": "{a"}), "never closed", "should match"),
    "value in match": Bad(
        matching(contentEncoding="aws-chunked"), "where: {contentEncoding:", "unknown field"
    ),
    "prefix in match": Bad(matching(prefix="a/"), 'include: ["FOLDER/**"]', "unknown field"),
    "bare seconds": Bad(setting(cacheControl=300), "write max-age=300", "of type string"),
    "auto with another parameter": Bad(setting(contentType="auto; q=1"), "auto; charset=utf-8"),
    "selecting by tags on swift": Bad(
        spec({"match": {"where": {"tags.a": "1"}}, "remove": ["expires"]}, bucket=SWIFT),
        "Swift cannot store tags",
    ),
    "not a media type": Bad(setting(contentType="Auto"), "must be auto, or a media type"),
    "expires in days": Bad(setting(expires="30d"), "must be a time like"),
    "no such day": Bad(setting(expires="2030-02-30T00:00:00Z"), "not a date of the calendar"),
    "relative redirect": Bad(setting(websiteRedirectLocation="a.html"), "must start with /"),
    "header as custom key": Bad(setting(metadata={"Cache-Control": "x"}), "not a custom key"),
    "custom key with prefix": Bad(setting(metadata={"x-obs-meta-a": "x"}), "without its x-"),
    "custom key with space": Bad(setting(metadata={"a b": "x"}), "a custom key is 1 to 128"),
    "custom keys alike": Bad(setting(metadata={"a": "1", "A": "2"}), "only in letter case", None),
    "8 KB of metadata": Bad(setting(metadata={"a": "x" * 8192}), "limited to 8192 bytes"),
    "8 KB once encoded": Bad(setting(metadata={"a": "é" * 2000}), "limited to 8192 bytes", None),
    "2 KB on s3": Bad(setting(S3, metadata={"a": "x" * 2048}), "limited to 2048 bytes"),
    "eleven tags": Bad(setting(tags=dict.fromkeys("abcdefghijk", "")), "limit of 10", "at most 10"),
    "long tag": Bad(setting(tags={"a": "x" * 44}), "values of 43 characters"),
    "slash in tag": Bad(setting(tags={"a": "b/c"}), "tags on OBS must not hold"),
    "comma in s3 tag": Bad(setting(S3, tags={"a,b": "c"}), "tags on S3 must not hold"),
    "another provider's class": Bad(setting(storageClass="GLACIER"), "one of STANDARD, WARM"),
    "expiry on obs": Bad(setting(deleteAfter="1d"), "OBS cannot store deleteAfter"),
    "two expiries": Bad(
        setting(SWIFT, deleteAfter="1d", deleteAt="2030-01-01T00:00:00Z"), "not both"
    ),
    "tags on swift": Bad(setting(SWIFT, tags={"a": "b"}), "Swift cannot store tags"),
    "removing tags on swift": Bad(removing("tags.a", bucket=SWIFT), "Swift cannot store tags"),
    "class on swift": Bad(setting(SWIFT, storageClass="COLD"), "Swift cannot store storageClass"),
    "redirect on swift": Bad(setting(SWIFT, websiteRedirectLocation="/"), "Swift cannot store web"),
    "untyped on swift": Bad(removing("contentType", bucket=SWIFT), "cannot remove contentType"),
    "version on swift": Bad(
        spec(bucket=SWIFT, selector={"objects": [{"key": "a", "versionId": "1"}]}),
        "remove versionId",
    ),
    "a role on obs": Bad(spec(bucket=OBS | {"identity": BY_ROLE}), "needs identityProvider"),
    "no role on s3": Bad(spec(bucket=S3 | {"identity": BY_PROVIDER}), "or role on S3"),
    "an identity on swift": Bad(spec(bucket=SWIFT | {"identity": BY_PROVIDER}), "Swift has none"),
    "an audience of its own": Bad(
        spec(bucket=OBS | {"identity": BY_PROVIDER | {"audience": "a"}}),
        "audience",
        "unknown field",
    ),
    "another namespace's account": Bad(
        spec(bucket=OBS | {"identity": BY_PROVIDER | {"serviceAccountName": "../other/web"}}),
        "must be a Kubernetes name",
    ),
    "a zone with no id": Bad(spec(cdn=[SITE | {"provider": "cloudflare"}]), "the zone's"),
    "an id that is a path": Bad(spec(cdn=[SITE | {"id": "1/../2"}]), "the id alone"),
    "a site with no scheme": Bad(spec(cdn=[SITE | {"url": "www.example.com"}]), "a URL like"),
    "a site with a password": Bad(spec(cdn=[SITE | {"url": "https://a:b@h/"}]), "a URL like"),
    "a header with no token": Bad(spec(cdn=[SITE | {"tokenHeader": "Key"}]), "with a secretRef"),
    "the token as the host": Bad(
        spec(cdn=[SITE | {"secretRef": {"name": "cdn"}, "tokenHeader": "Host"}]), "HTTP itself"
    ),
    "another key of the secret": Bad(
        spec(cdn=[SITE | {"secretRef": {"name": "cdn", "key": "password"}}]), "key", "unknown field"
    ),
    "a queue on obs": Bad(spec(notifications={"sqs": SQS}), "needs provider: s3"),
    "a queue's arn": Bad(
        spec(bucket=S3, notifications={"sqs": {"queueUrl": "arn:aws:sqs:eu-west-1:1:uploads"}}),
        "must be a queue's URL",
    ),
    "no way to notify": Bad(spec(notifications={}), "give `webhook` or `sqs`", "at least 1 prop"),
    "endpoint on swift": Bad(spec(bucket=SWIFT | {"endpoint": "h"}), "address from the Secret"),
    "wire-spelt removal": Bad(removing("Cache-Control"), "mean `cacheControl`", "should match"),
    "set and removed": Bad(
        spec({"set": {"expires": "2030-01-01T00:00:00Z"}, "remove": ["expires"]}), "set and remove"
    ),
    "key set and removed": Bad(
        spec({"set": {"metadata": {"a": "1"}}, "remove": ["metadata.a"]}), "set and remove"
    ),
    "journal around the selection": Bad(
        spec(selector={"prefix": "a/b"}, journal={"prefix": "a"}), "a folder of its own"
    ),
}

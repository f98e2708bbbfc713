"""Reads a bucket that no policy describes yet."""

import os
import re
from dataclasses import dataclass
from typing import Unpack

from pydantic import ValidationError

from objmeta.cli.arguments import Network
from objmeta.cli.credentials.finding import source_for
from objmeta.cli.failure import CommandError, Exit, tell
from objmeta.cli.reporting import progress_bar
from objmeta.cli.runtime import run_with_runtime
from objmeta.cli.scan.output import ScanReport, show
from objmeta.engine.claims import Claim
from objmeta.engine.connection import Connection, Runtime
from objmeta.engine.listing.named_keys import NamedKeys
from objmeta.engine.listing.sampling import sample
from objmeta.engine.outcomes import Outcome
from objmeta.engine.pacing import Pacer
from objmeta.engine.pass_settings import PassSettings
from objmeta.engine.passes import Pass
from objmeta.policy.auto import AUTO, is_folder_marker
from objmeta.policy.fields import CONTENT_ENCODING, CONTENT_TYPE
from objmeta.policy.manifests import Manifests
from objmeta.policy.models import API_VERSION, KIND, Policy
from objmeta.policy.problems import problems_in
from objmeta.policy.providers import PROVIDERS
from objmeta.policy.scan.draft import Draft
from objmeta.policy.scan.survey import Survey
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import StoreError
from objmeta.stores.protocol import ObjectState

_AWS_VARIABLES = {
    "endpoint": ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"),
    "region": ("AWS_REGION", "AWS_DEFAULT_REGION"),
}
_OPTIONS = {
    r"(spec\.)?bucket\.(endpoint|region|addressing)": r"--\2",
    r"(spec\.)?bucket\.name": "the bucket's name",
    r"spec\.selector\.prefix": "the prefix",
    r"^spec\.bucket: ": "",
}


def run_scan(
    *,
    url: str,
    endpoint: str | None,
    region: str | None,
    addressing: str,
    read_all: bool,
    output: str,
    content: bool = False,
    **network: Unpack[Network],
) -> Exit:
    policy = _reading_policy(
        url, {"endpoint": endpoint, "region": region, "addressing": addressing}, content
    )
    scan = _Scan(policy, Survey(reads_content=content))
    try:
        report = run_with_runtime(lambda runtime: scan.run(runtime, read_all), **network)
    except StoreError as error:
        raise CommandError(_in_options(error.in_full)) from None
    show(report, output)
    for result in report.unread.findings[:3]:
        tell("warning", f"not read: {result.key}: {result.reason}: {result.message}")
    if report.unread.counts[Outcome.FAILED]:
        return Exit.ERROR
    return Exit.DIFFERS if any(kind.is_fault for kind in report.survey.findings) else Exit.OK


@dataclass
class _Scan:
    policy: Policy
    survey: Survey
    total: int | None = None

    def progress(self) -> tuple[str, int, int | None]:
        done = self.survey.objects.total()
        return f"{done:,} read" if done else "listing", done, self.total

    async def run(self, runtime: Runtime, read_all: bool) -> ScanReport:
        claim, spec, chosen = Claim.in_line(self.policy, 0), self.policy.spec, None
        credentials = source_for(self.policy, Manifests(), runtime.transport)
        with progress_bar(self.policy.metadata.name, self.progress):
            if not read_all:
                pacer = Pacer(spec.limits, runtime.budget)
                chosen = await sample(
                    Connection(spec.bucket, credentials, runtime, pacer), claim.rulebook
                )
                self.total = len(chosen.keys)
                self.survey = Survey(chosen.listed_keys, self.survey.reads_content)
                self.survey.precompressed.is_all_known &= chosen.is_all_listed
            options = PassSettings(
                keys=NamedKeys.of(chosen.keys) if chosen else None,
                on_read=self._take,
            )
            tally = await Pass(claim, credentials, runtime, options).run()
        if self.total and not tally.counts.total():
            raise StoreError(
                "WrongAddressing", "every listed object answers 404; check --addressing"
            )
        self.survey.finish()
        del tally.counts[Outcome.IN_SYNC], tally.counts[Outcome.DRIFTED]
        return ScanReport(self.survey, Draft(self.policy, self.survey), chosen, tally)

    def _take(self, state: ObjectState) -> None:
        if state.is_link or is_folder_marker(state.fields.get(CONTENT_TYPE)):
            self.survey.passed_over += 1
        else:
            self.survey.add(state.entry.key, state.seen)


def _reading_policy(url: str, options: dict[str, str | None], reads_content: bool) -> Policy:
    """An audit whose rule selects every object, and has the bytes read where they matter."""
    parts = re.fullmatch(rf"({'|'.join(PROVIDERS)})://([^/]+)/?(.*)", url, re.DOTALL)
    if not parts:
        raise CommandError(f"{url}: write obs://BUCKET/PREFIX, or the same with s3:// or swift://")
    (provider, name, prefix), environment = parts.groups(), Credentials(os.environ, "")
    bucket = {"provider": provider, "name": name} | {n: v for n, v in options.items() if v}
    if provider == "s3" and not bucket.keys() & {"endpoint", "region"}:
        bucket |= {n: v for n, names in _AWS_VARIABLES.items() if (v := environment.get(*names))}
    spec: dict[str, object] = {
        "bucket": bucket,
        "rules": [{"remove": ["metadata.objmeta-scan"]}],
        "mode": "Audit",
    }
    if reads_content:
        rule = {"set": {CONTENT_TYPE: AUTO, CONTENT_ENCODING: AUTO}}
        spec |= {"rules": [rule], "readContent": True}
    title = re.sub(r"[^a-z0-9]+", "-", name.lower())[:63].strip("-") or "bucket"
    document = {"apiVersion": API_VERSION, "kind": KIND, "metadata": {"name": title}}
    try:
        return Policy.model_validate(
            document | {"spec": spec | ({"selector": {"prefix": prefix}} if prefix else {})}
        )
    except ValidationError as error:
        raise CommandError(*(_in_options(str(each)) for each in problems_in(error))) from None


def _in_options(message: str) -> str:
    for pattern, option in _OPTIONS.items():
        message = re.sub(pattern, option, message)
    return message

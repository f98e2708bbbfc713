"""Runs a scan: reads the objects of a bucket that no policy describes yet, and surveys them."""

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
# These substitutions make a message about a policy's fields name the command's options instead.
_FIELDS_TO_OPTIONS = {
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
        raise CommandError(_with_option_names(error.in_full)) from None
    show(report, output)
    for result in report.unread.findings[:3]:
        tell("warning", f"not read: {result.key}: {result.reason}: {result.message}")
    if report.unread.counts[Outcome.FAILED]:
        return Exit.ERROR
    return Exit.DIFFERS if any(kind.is_fault for kind in report.survey.findings) else Exit.OK


@dataclass
class _Scan:
    """One scan of a bucket: an audit pass that hands each object it reads to the survey."""

    policy: Policy
    survey: Survey
    total: int | None = None  # The size of the sample; None until it is drawn, and with --all.

    def progress(self) -> tuple[str, int, int | None]:
        """Returns the progress bar's text, the number of objects read, and the number to read."""
        done = self.survey.objects.total()
        return f"{done:,} read" if done else "listing", done, self.total

    async def run(self, runtime: Runtime, read_all: bool) -> ScanReport:
        claim = Claim.in_line(self.policy, 0)
        spec = self.policy.spec
        sampled = None
        credentials = source_for(self.policy, Manifests(), runtime.transport)
        with progress_bar(self.policy.metadata.name, self.progress):
            if not read_all:
                pacer = Pacer(spec.limits, runtime.budget)
                sampled = await sample(
                    Connection(spec.bucket, credentials, runtime, pacer), claim.rulebook
                )
                self.total = len(sampled.keys)
                self.survey = Survey(sampled.listed_keys, self.survey.reads_content)
                self.survey.precompressed.is_all_known &= sampled.is_all_listed
            settings = PassSettings(
                keys=NamedKeys.of(sampled.keys) if sampled else None,
                on_read=self._record_object,
            )
            tally = await Pass(claim, credentials, runtime, settings).run()
        if self.total and not tally.counts.total():
            raise StoreError(
                "WrongAddressing", "every listed object answers 404; check --addressing"
            )
        self.survey.finish()
        # Without these two outcomes, the tally counts only the objects that could not be read.
        del tally.counts[Outcome.IN_SYNC]
        del tally.counts[Outcome.DRIFTED]
        return ScanReport(self.survey, Draft(self.policy, self.survey), sampled, tally)

    def _record_object(self, state: ObjectState) -> None:
        if state.is_link or is_folder_marker(state.fields.get(CONTENT_TYPE)):
            self.survey.passed_over += 1
        else:
            self.survey.add(state.entry.key, state.seen)


def _reading_policy(url: str, options: dict[str, str | None], reads_content: bool) -> Policy:
    """Builds an Audit policy that exists only to make a pass read the objects under `url`.

    Its one rule selects every object. With `reads_content`, the rule also makes the pass read an
    object's first bytes where they matter for its type or encoding.
    """
    parts = re.fullmatch(rf"({'|'.join(PROVIDERS)})://([^/]+)/?(.*)", url, re.DOTALL)
    if not parts:
        raise CommandError(f"{url}: write obs://BUCKET/PREFIX, or the same with s3:// or swift://")
    provider, name, prefix = parts.groups()
    environment = Credentials(os.environ, "")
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
        raise CommandError(
            *(_with_option_names(str(each)) for each in problems_in(error))
        ) from None


def _with_option_names(message: str) -> str:
    for pattern, option in _FIELDS_TO_OPTIONS.items():
        message = re.sub(pattern, option, message)
    return message

"""What all the policies of one operator share."""

from dataclasses import dataclass, field

from objmeta.controller.identities import Identities
from objmeta.controller.jobs import JobSettings
from objmeta.controller.kube import Kube
from objmeta.controller.metrics import Metrics
from objmeta.controller.notifications.mailroom import Mailroom
from objmeta.controller.secrets import SecretVersions
from objmeta.engine.connection import Runtime


@dataclass(frozen=True)
class Services:
    kube: Kube
    runtime: Runtime
    metrics: Metrics
    jobs: JobSettings | None  # None: this installation runs no Jobs
    secrets: SecretVersions = field(default_factory=SecretVersions)
    identities: Identities = field(default_factory=Identities)
    mailroom: Mailroom | None = None

"""What all the policies of one operator share."""

from dataclasses import dataclass, field

from objmeta.controller.credentials.identities import Identities
from objmeta.controller.credentials.secrets import SecretVersions
from objmeta.controller.jobs import JobSettings
from objmeta.controller.kube import Kube
from objmeta.controller.kube.schema import Crd
from objmeta.controller.metrics import Metrics
from objmeta.controller.notifications.mailbox import Mailbox
from objmeta.controller.notifications.mailroom import Mailroom
from objmeta.controller.resource import Resource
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
    crd: Crd = field(default_factory=Crd)

    def mailbox_of(self, resource: Resource) -> Mailbox | None:
        return self.mailroom.find(resource.namespace, resource.name) if self.mailroom else None

"""Bundles what all the policies of one operator share."""

from dataclasses import dataclass, field

from objmeta.controller.credentials.identities import Identities
from objmeta.controller.credentials.secrets import SecretVersions
from objmeta.controller.kube import Kube
from objmeta.controller.kube.schema import Crd
from objmeta.controller.metrics import Metrics
from objmeta.controller.notifications.inbox import Inbox
from objmeta.controller.notifications.registry import NotificationRegistry
from objmeta.controller.resource import Resource
from objmeta.controller.sharding.client import JobSettings
from objmeta.engine.connection import Runtime


@dataclass(frozen=True)
class Services:
    """The clients, caches and settings that every reconciler is given."""

    kube: Kube
    runtime: Runtime
    metrics: Metrics
    jobs: JobSettings | None  # It is None if this installation runs no Jobs.
    secrets: SecretVersions = field(default_factory=SecretVersions)
    identities: Identities = field(default_factory=Identities)
    mailroom: NotificationRegistry | None = None  # The released name of `notifications`.
    crd: Crd = field(default_factory=Crd)

    @property
    def notifications(self) -> NotificationRegistry | None:
        return self.mailroom

    def inbox_of(self, resource: Resource) -> Inbox | None:
        """Where the policy's notified keys arrive, if it has notifications."""
        registry = self.notifications
        return registry.find(resource.namespace, resource.name) if registry else None

    def mailbox_of(self, resource: Resource) -> Inbox | None:
        """The released name of `inbox_of`."""
        return self.inbox_of(resource)

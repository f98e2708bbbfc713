"""Loads the plan for `apply --plan`, and checks before any write that it fits the policies."""

from collections import Counter
from pathlib import Path

from objmeta.cli.failure import CommandError
from objmeta.cli.runtime import connect
from objmeta.engine.claims import Claim
from objmeta.engine.connection import CredentialSource, Runtime
from objmeta.engine.pass_settings import PassSettings
from objmeta.engine.plans.applying import Copies, PlannedPass
from objmeta.engine.plans.parts import other_bucket, parts_for
from objmeta.engine.plans.reading import read_plan
from objmeta.policy.manifests import Manifests
from objmeta.stores.errors import StoreError


class SavedPlan:
    """A plan that was read from a file, and matched with the given policies."""

    def __init__(self, path: Path, manifests: Manifests) -> None:
        self._source = str(path)
        self._manifests = manifests
        parts, self._steps = read_plan(path)
        self._parts = parts_for(manifests.policies, parts, self._source)
        # Only policies that share a bucket need to know of each other's copies.
        sharing = Counter(part.location for part in parts if part.objects)
        self._copies = {location: Copies() for location, count in sharing.items() if count > 1}

    async def check_locations(self, runtime: Runtime) -> None:
        """Raises unless each policy that is not suspended leads to the bucket that was planned.

        A bucket's name may exist on two stores, and on Swift only a login tells which one is meant.
        """
        for policy in self._manifests.policies:
            if policy.spec.suspend:
                continue
            try:
                here = await connect(policy, self._manifests, runtime).call(lambda s: s.locate())
            except StoreError as error:
                raise CommandError(f"{policy.name}: {error.reason}: {error.message}") from None
            if here != (planned := self._parts[policy.name].location):
                raise other_bucket(self._source, policy, planned, here)

    def pass_for(
        self, claim: Claim, credentials: CredentialSource, runtime: Runtime, settings: PassSettings
    ) -> PlannedPass:
        """Returns the pass that applies this policy's part of the plan."""
        part = self._parts[claim.policy.name]
        steps = (first for first, *_ in self._steps[part.policy].by_object())
        copies = (
            self._copies.get(part.location) if claim.policy.spec.provider.edits_by_copy else None
        )
        return PlannedPass(claim, credentials, runtime, settings, steps, copies)

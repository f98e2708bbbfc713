"""Implements the `plan` and `apply` commands, which run one pass for each policy."""

from collections.abc import Sequence
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path
from typing import Unpack

from objmeta.cli.arguments import InCluster, Network
from objmeta.cli.credentials.finding import source_for
from objmeta.cli.failure import CommandError, Exit, tell
from objmeta.cli.inputs import load, require_one_stdin
from objmeta.cli.key_lists import KeyList, Unseen, columns_of
from objmeta.cli.purging import Purging, purgers_of
from objmeta.cli.reporting import Reporter
from objmeta.cli.runtime import connect, run_with_runtime
from objmeta.cli.saved_plans import SavedPlan
from objmeta.engine.claims import Claim
from objmeta.engine.claims.claim_state import AccessResult
from objmeta.engine.connection import Runtime
from objmeta.engine.journal import FileSink, JournalError
from objmeta.engine.outcomes import Outcome
from objmeta.engine.pass_settings import PassSettings
from objmeta.engine.passes import Pass
from objmeta.engine.plans.applying import PlannedPass
from objmeta.engine.plans.parts import PlanError
from objmeta.engine.plans.writing import PlanWriter
from objmeta.engine.shards import Shard
from objmeta.policy.models import Policy
from objmeta.policy.scratch import SCRATCH_MARK
from objmeta.policy.text import count_of, size_of


def run_passes(
    *,
    files: Sequence[str],
    dry_run: bool,
    journal: Path | None,
    shard: tuple[int, int] | None,
    output: str,
    strict: bool = False,
    in_cluster: InCluster | None = None,
    keys_from: str | None = None,
    out: Path | None = None,
    plan: Path | None = None,
    **network: Unpack[Network],
) -> Exit:
    """Runs the policies in order of priority, and returns the worst exit status.

    `out` is a file to save the plan in, and `plan` is a saved plan to apply.
    """
    require_one_stdin(files, keys_from)

    async def run_all(runtime: Runtime) -> Exit:
        work = [
            (each, source_for(each, manifests, runtime.transport)) for each in manifests.policies
        ]
        purgings = {
            each.name: Purging(
                purgers_of(each, manifests, runtime) if each.spec.writes else (),
                dry_run=dry_run,
                shards=shard[1] if shard else 1,
            )
            for each in manifests.policies
        }
        keys = None
        if keys_from is not None:
            connecting = partial(connect, manifests=manifests, runtime=runtime)
            keys = await KeyList.read(keys_from, manifests.policies, connecting)
        if saved:
            await saved.check_locations(runtime)
        # The policies run from the highest priority down, so that each one finds the claims of
        # higher-priority policies already decided.
        status = Exit.OK
        first_position = runtime.claims.add_external(manifests.elders)
        for position, (policy, credentials) in enumerate(work, first_position):
            claim = Claim.in_line(policy, position)
            is_whole = shard is None and keys is None and not saved
            unseen = Unseen(claim.rulebook)
            purging = purgings[policy.name]
            reporter = Reporter(
                policy,
                output,
                claim.warnings,
                is_whole=is_whole,
                every_key=bool(in_cluster),
                purging=purging,
            )
            if policy.spec.suspend and not dry_run:
                reporter.suspended()
                continue
            runtime.claims.add(claim)
            if writer:
                writer.begin(claim)
            settings = PassSettings(
                dry_run=dry_run,
                shard=shard and Shard(*shard),
                journal_sinks=sinks,
                on_result=reporter.add,
                keys=keys.keys_for(policy, unseen) if keys and not saved else None,
                row_of=partial(keys.row_of, policy) if keys and columns else None,
                on_decided=writer.add if writer else None,
                gates=[purging] if purging else (),
            )
            one_pass = (saved.pass_for if saved else Pass)(claim, credentials, runtime, settings)
            status = max(status, await reporter.follow(one_pass, runtime.long_copies))
            # Even if this pass has read nothing, the next policy must not wait for its claim.
            claim.note(AccessResult.INCONCLUSIVE)
            if strict and reporter.has_warnings:
                status = Exit.ERROR
            for note in (*unseen.notes(), *_notes(policy, one_pass, settings)):
                tell("note", f"{policy.name}: {note}")
        if keys and not (saved or shard or status is Exit.ERROR):
            warning = await keys.warning()
            if warning:
                tell("warning", warning)
                if strict:
                    status = Exit.ERROR
        return status

    try:
        # The plan's file is opened first, so that no failure leaves an earlier plan in it that
        # could be mistaken for this one.
        with closing(PlanWriter(out)) if out else nullcontext() as writer:
            manifests = load(files, strict=strict and not dry_run, in_cluster=in_cluster)
            columns = columns_of(manifests.policies)
            if columns and keys_from is None:
                raise CommandError(f"$({min(columns)}) needs a table; give it with --keys-from")
            if plan and keys_from is not None and not columns:
                raise CommandError("--plan names its own objects; give --keys-from to plan instead")
            saved = SavedPlan(plan, manifests) if plan else None
            sinks = [FileSink(journal)] if journal else []
            status = run_with_runtime(run_all, **network)
            if writer and status is Exit.ERROR:
                tell("note", f"no plan is saved in {out}, since this one ended in an error")
            elif writer:
                writer.finish()
                tell("note", f"saved {count_of(writer.counts.total(), 'edit')} in {out}")
            return status
    except JournalError as error:
        raise CommandError(error.message) from None
    except PlanError as error:
        raise CommandError(str(error)) from None


def _notes(policy: Policy, one_pass: Pass | PlannedPass, settings: PassSettings) -> list[str]:
    """Returns the notes to show after a pass: what `apply` would do, and the journal's pass id."""
    tally = one_pass.tally()
    spec = policy.spec
    drifted = tally.counts[Outcome.DRIFTED]
    notes = []
    if drifted and not spec.writes:
        state = "suspended" if spec.suspend else "in Audit mode"
        notes.append(f"the policy is {state}, so apply changes nothing")
    elif drifted and settings.dry_run:
        if spec.limits.max_changes is not None and drifted > spec.limits.max_changes:
            notes.append(
                f"one pass changes at most {spec.limits.max_changes:,} (limits.maxChanges)"
            )
        if spec.provider.edits_by_copy:
            notes.append(
                "each change, but of tags alone, copies the object onto itself "
                f"({size_of(tally.bytes_to_copy)} in all): that makes a new version in a versioned "
                "bucket, and restarts lifecycle ages"
            )
        if isinstance(one_pass, Pass) and one_pass.rehearsals:
            notes.append(
                f"apply will first rehearse {count_of(one_pass.rehearsals, 'kind')} of edit on "
                f"scratch objects ({SCRATCH_MARK}*), if the credentials may delete those"
            )
    if tally.counts[Outcome.CORRECTED] and (spec.journal or settings.journal_sinks):
        notes.append(f"journalled as pass {settings.pass_id}")
    return notes

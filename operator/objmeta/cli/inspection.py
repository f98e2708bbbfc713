"""Implements the `inspect` command, which explains what the policies decide for one object."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Unpack

import click

from objmeta.cdn.edge import Edge
from objmeta.cdn.purger import Purger
from objmeta.cli.arguments import InCluster, Network
from objmeta.cli.failure import CommandError, Exit, tell
from objmeta.cli.inputs import load
from objmeta.cli.purging import purgers_of
from objmeta.cli.runtime import connect, run_with_runtime
from objmeta.engine.claims import Claim, Claims
from objmeta.engine.claims.claim_state import AccessResult
from objmeta.engine.connection import Connection, Runtime
from objmeta.engine.content import Content
from objmeta.policy.decision import decide
from objmeta.policy.fields import CONTENT_ENCODING, CONTENT_TYPE
from objmeta.policy.intent import Intent
from objmeta.policy.reasons import WOULD_LOSE_VALUE
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.rulebook.explaining import explain
from objmeta.policy.text import printable
from objmeta.stores.errors import BucketError, StoreError, TransientError
from objmeta.stores.protocol import WITH_TAGS, Entry, ObjectState


def inspect_object(
    *,
    files: Sequence[str],
    key: str,
    version_id: str | None,
    origin: str | None,
    request_headers: str | None,
    output: str,
    in_cluster: InCluster | None = None,
    **network: Unpack[Network],
) -> Exit:
    """Reads the object, and prints its headers, rules and fields for each policy."""
    asked = {"origin": origin, "access-control-request-headers": request_headers}
    headers = {name: value for name, value in asked.items() if value}
    if not key:
        raise CommandError("KEY is empty; give an object's whole key")
    if not all(value.isprintable() for value in headers.values()):
        raise CommandError("--origin and --request-headers must be one line; separate with commas")
    manifests = load(files, in_cluster=in_cluster)
    # Only the policies that select the key are shown. If none does, all are shown.
    policies = [
        p for p in manifests.policies if Rulebook(p.spec).intent(key, None)
    ] or manifests.policies

    if version_id and not all(policy.spec.provider.addresses_versions for policy in policies):
        raise CommandError("this provider's versions cannot be addressed; leave out --version-id")

    async def inspect_all(runtime: Runtime) -> Exit:
        status = Exit.OK
        first_position = runtime.claims.add_external(manifests.elders)
        for position, policy in enumerate(policies, first_position):
            connection = connect(policy, manifests, runtime)
            try:
                state = await _read(connection, Entry(key, version_id=version_id), headers)
                store = await connection.store()
                claim = Claim.in_line(policy, position, await store.locate())
                claim.note(AccessResult.TRUSTED)
                runtime.claims.add(claim)
                await _add_content(claim, runtime.claims, state, connection)
            except StoreError as error:
                tell("error", f"{policy.name}: {key}: {error.reason}: {error.message}")
                status = Exit.ERROR
                continue
            report = _describe(claim, runtime.claims, state)
            purgers = purgers_of(policy, manifests, runtime)
            if serving := [each for each in purgers if key.startswith(each.cdn.folder)]:
                report["edge"] = [await _at_the_edge(purger, state) for purger in serving]
            click.echo(json.dumps(report) if output == "json" else "\n".join(_lines(report)))
        return status

    return run_with_runtime(inspect_all, **network)


async def _read(connection: Connection, entry: Entry, headers: dict[str, str]) -> ObjectState:
    """Reads the object with its tags, or else without them and with a warning."""
    try:
        return await connection.call(lambda store: store.read(entry, WITH_TAGS, headers))
    except StoreError as error:
        if isinstance(error, BucketError | TransientError):
            raise
        state = await connection.call(lambda store: store.read(entry, headers=headers))
        tell("warning", f"the tags cannot be read: {error.message}")
        return state


async def _add_content(
    claim: Claim, claims: Claims, state: ObjectState, connection: Connection
) -> None:
    """Adds what the object's first bytes show to `state`, if the rules need that."""
    key = state.entry.key
    if ours := claim.rulebook.intent(key, state.size):
        higher = [theirs for _, theirs in claims.higher_policies(claim, key, state.size, ours)]
        await connection.call(partial(Content().add_to, state, ours, higher))


async def _at_the_edge(purger: Purger, state: ObjectState) -> dict[str, Any]:
    """Asks the CDN for the object, and reports the fields that differ from the store's."""
    edge = Edge(purger)
    site = purger.provider.site
    # Opening the purger may supply a CA. It may fail, as reading from the CDN needs no credentials.
    with suppress(StoreError):
        await purger.open()
    try:
        url, reply = await edge.ask(state.entry.key)
    except StoreError as error:
        return {"url": site.url(site.link(state.entry.key)), "error": error.in_full}
    differences = edge.differences(url, reply, state) if reply.ok else []
    stale = [{"field": d.field, "edge": d.at_edge, "store": d.in_store} for d in differences]
    return {"url": url, "status": reply.status, "headers": reply.headers, "stale": stale}


def _edge_lines(edge: dict[str, Any]) -> Iterator[str]:
    yield f"\nEdge {edge['url']}: {printable(str(edge.get('status') or edge['error']))}"
    for name, value in sorted(edge.get("headers", {}).items()):
        yield printable(f"  {name}: {value}")
    for each in edge.get("stale", ()):
        text = f"  stale: {each['field']} is {each['edge']}, but the store has {each['store']}"
        yield click.style(printable(text), fg="red")


def _describe(claim: Claim, claims: Claims, state: ObjectState) -> dict[str, Any]:
    """Builds one policy's report on the object, in the form that is printed as JSON."""
    policy = claim.policy
    key = state.entry.key
    now = time.time()
    outline = claim.rulebook.intent(key, state.size)
    ours = outline or Intent(policy.spec.provider)
    higher = claims.higher_policies(claim, key, state.size, ours)
    decision = decide(state.seen, ours, [theirs for _, theirs in higher], now)
    intent = outline and decision.settled
    drift = {change.field: change.after for change in decision.changes}
    winners = {name: higher[rival][0].policy.name for name, rival in decision.left_to.items()}
    skip = decision.reason_and_message(lambda rival: higher[rival][0].described_to(claim))
    explanations = list(explain(claim.rulebook, key, state.size, state.seen, now))
    applied = [(each.rule.index, each.rule.alone(key)) for each in explanations if each.applies]
    fields = []
    for name in sorted(state.fields.keys() | (intent.wanted.keys() if intent else set())):
        rule = max((index for index, wants in applied if wants.names(name)), default=None)
        by_directive = "directive" if intent and intent.names(name) else None
        if rule is None and name in (CONTENT_TYPE, CONTENT_ENCODING) and by_directive:
            by_directive = "readContent"
        fields.append(
            {
                "field": name,
                "value": state.fields.get(name),
                "declared": drift.get(name, state.fields.get(name)),
                "decidedBy": by_directive if rule is None else f"rules[{rule}]",
                "leftTo": winners.get(name),
                "isWithheld": name in decision.withheld,
            }
        )
    return {
        "type": "inspection",
        "policy": policy.name,
        "key": key,
        "selected": intent is not None,
        "headers": state.headers,
        "rules": [
            {"rule": f"rules[{rule.index}]", "applies": applies, "why": why}
            for rule, applies, why in explanations
        ],
        "unstable": sorted(intent.unstable) if intent else [],
        "withheld": dict(intent.withheld) if intent else {},
        "skipped": {"reason": skip[0], "message": skip[1]} if skip else None,
        "fields": fields,
    }


def _lines(report: dict[str, Any]) -> Iterator[str]:
    """Renders a report of `_describe` as text."""
    yield click.style(f"=== {report['policy']}: {printable(report['key'])}", bold=True)
    yield "\nHeaders"
    yield from (
        printable(f"  {name}: {value}") for name, value in sorted(report["headers"].items())
    )
    for edge in report.get("edge", ()):
        yield from _edge_lines(edge)
    yield "\nRules"
    for rule in report["rules"]:
        verdict = "applies" if rule["applies"] else "does not apply"
        yield click.style(
            printable(f"  {rule['rule']} {verdict}: {rule['why']}"), dim=not rule["applies"]
        )
    if unstable := ", ".join(report["unstable"]):
        yield printable(f"  They change {unstable} round and round, so the object is skipped.")
    for name, fault in report["withheld"].items():
        yield printable(f"  The value for {name} is not written: {fault}.")
    if (skip := report["skipped"]) and skip["reason"] == WOULD_LOSE_VALUE:
        yield printable(f"  {skip['message']}.")
    yield "\nFields" + ("" if report["selected"] else " (no rule matches this object)")
    for field in report["fields"]:
        name = field["field"]
        value = field["value"]
        declared = field["declared"]
        overruled = ", but withheld" if field["isWithheld"] else ""
        if field["leftTo"]:
            overruled = f", but left to {field['leftTo']}"
        why = click.style(f"  # {field['decidedBy'] or 'kept'}{overruled}", dim=True)
        if value == declared:
            yield printable(f"  {name}: {'(absent)' if value is None else value}") + why
            continue
        if value is not None:
            yield click.style(printable(f"- {name}: {value}"), fg="red") + (
                why if declared is None else ""
            )
        if declared is not None:
            yield click.style(printable(f"+ {name}: {declared}"), fg="green") + why

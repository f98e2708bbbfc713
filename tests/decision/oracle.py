"""Judges the decisions for one case by the laws. It imports nothing of objmeta.

It is given only `decide(position, fields)`. It then explores every order in which the policies
can run, and every point between two calls at which an edit can be cut off.
"""

import itertools
import re
from collections import Counter, deque
from functools import cache
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from tests.decision.cases import OCTET_STREAM

_MOST_STATES = 3000
_MOST_CUTS = 4  # in one run
_REPLACED = ("metadata.", "contentLanguage")


class Answer(NamedTuple):
    calls: list  # each maps fields to their new values, with None for a removal
    is_in_sync: bool
    reason: str | None  # of a skip


def frozen(fields):
    return frozenset(fields.items())


def after(state, call):
    return frozen(
        {name: value for name, value in (dict(state) | call).items() if value is not None}
    )


def sources_of(rule):
    return {name for text in rule.sets.values() for name in re.findall(r"\$\((.*?)\)", text)}


def writes(rule, name):
    return name in rule.sets or name in rule.removes or name.partition(".")[0] in rule.removes


def uses(rule, name):
    return writes(rule, name) or name in {*rule.where, *rule.unless, *sources_of(rule)}


def surely_applies(policy, index, fields):
    """Its conditions hold on these fields, and no earlier rule changes what they see."""
    rule = policy.rules[index]
    conditions = [*rule.where, *rule.unless]
    return (
        not any(writes(earlier, name) for earlier in policy.rules[:index] for name in conditions)
        and all(fields.get(name, "") == value for name, value in rule.where.items())
        and not any(fields.get(name, "") == value for name, value in rule.unless.items())
    )


class Judge:
    def __init__(self, case, decide):
        self.case = case
        self._decide = cache(lambda position, state: decide(position, dict(state)))
        self._positions = range(len(case.policies))
        self._ends = cache(self._ends_after)
        # By state: each policy that would edit it, with the states before and after each call.
        self._edits = {}
        self.broken = set()
        self.seen = Counter()  # what the case has put to the test

    def judge(self):
        """Returns the names of the laws that are broken."""
        start = frozen(self.case.fields)
        if not self._explore(start):
            return {"writes end"}
        for position, states in itertools.chain(*self._edits.values()):
            self._check_no_loss(position, states)
            self._check_interruptions(position, states)
        if len(self._ends(start)) > 1 and not self.seen["no safe order"]:
            self.broken.add("the order of the policies does not matter")
        for end in self._ends(start):
            self._check_highest_has_its_way(dict(end))
            self._check_plain_moves(dict(end))
            self._check_invalid_values(dict(end))
            self._check_reports(end)
        return self.broken

    def _explore(self, start):
        """Finds every state that can come about. Returns whether whole edits come to an end.

        A second call that fails every time can go on for ever. The back-off is there for that.
        """
        to_visit = deque([(start, 0)])
        while to_visit:
            if len(self._edits) > _MOST_STATES:
                return False
            state, cuts = to_visit.popleft()
            if state in self._edits:
                continue
            self._edits[state] = [
                (position, list(itertools.accumulate(calls, after, initial=state)))
                for position in self._positions
                if (calls := self._decide(position, state).calls)
            ]
            for _, (_, *midway, done) in self._edits[state]:
                to_visit.appendleft((done, cuts))
                to_visit += [(each, cuts + 1) for each in midway if cuts < _MOST_CUTS]
        whole_edits = {state: [each[-1] for _, each in it] for state, it in self._edits.items()}
        try:
            TopologicalSorter(whole_edits).prepare()
        except CycleError:
            return False
        return True

    def _next_states(self, state):
        later = (each for _, states in self._edits[state] for each in states[1:])
        return [each for each in later if each in self._edits]

    def _ends_after(self, state):
        reached, to_visit = {state}, [state]
        while to_visit:
            new = set(self._next_states(to_visit.pop())) - reached
            reached |= new
            to_visit += new
        return [each for each in reached if not self._edits[each]]

    def _run(self, state, lowest):
        """The end under the policies down to `lowest`, if the highest always goes first."""
        for _ in range(_MOST_STATES):
            answers = (self._decide(position, state) for position in range(lowest + 1))
            calls = next((answer.calls for answer in answers if answer.calls), None)
            if not calls:
                break
            for call in calls:
                state = after(state, call)
        return state

    def _check_no_loss(self, position, states):
        """Law 1. The value must be there at every end that can follow, whoever writes next."""
        before = dict(states[0])
        applying = [
            (owner, rule)
            for owner, policy in enumerate(self.case.policies[: position + 1])
            for index, rule in enumerate(policy.rules)
            if surely_applies(policy, index, before)
        ]
        for name, value in before.items():
            readers = [(owner, rule) for owner, rule in applying if name in sources_of(rule)]
            is_moved = any(owner == position and name in rule.removes for owner, rule in readers)
            for state in self._edits.keys() & states[1:] if readers else ():
                now = dict(state).get(name)
                if now is None or (is_moved and now != value):
                    self.seen["a source is removed"] += 1
                    for token in re.findall(r"T\d", value):
                        if not all(token in str(end) for end in self._ends(state)):
                            self.broken.add("a moved value is never lost")

    def _check_interruptions(self, position, states):
        """Law 2. An order that can end elsewhere is excused only if every order can."""
        if len(states) < 3:
            return
        self.seen[f"{len(states) - 1} calls"] += 1
        goal = self._run(states[-1], position)
        if all(self._run(state, position) == goal for state in states[1:-1]):
            return
        self.seen["no safe order"] += 1
        before, done = dict(states[0]), dict(states[-1])
        edit = {n: done.get(n) for n in {*before, *done} if before.get(n) != done.get(n)}
        tags = {name: value for name, value in edit.items() if name.startswith("tags.")}
        others = {name: value for name, value in edit.items() if name not in tags}
        for divided, whole in ((tags, others), (others, tags)):
            for size in range(1, len(divided) + 1):
                for part in itertools.combinations(divided.items(), size):
                    first = after(states[0], dict(part))
                    if (
                        goal
                        == self._run(first, position)
                        == self._run(after(first, whole), position)
                    ):
                        self.broken.add("each state leads to the same end")

    def _check_highest_has_its_way(self, end):
        """The lower policies change neither its constants nor the type that it has read."""
        highest = self.case.policies[0]
        alone = dict(self._run(frozen(self.case.fields), 0))
        for name, value in self._last_constants(highest).items():
            if alone.get(name) == value:
                self.seen["the highest sets a constant"] += 1
                if end.get(name) != value:
                    self.broken.add("the higher policy has its way")
        is_read = highest.reads_content and self.case.key == "file"
        is_typed_by_it = {rule.sets.get("contentType") for rule in highest.rules} <= {"auto", None}
        if is_read and is_typed_by_it and alone.get("contentType") == "image/png":
            self.seen["the highest reads the type"] += 1
            is_encoded = "contentEncoding" in end
            if end.get("contentType") == OCTET_STREAM and not is_encoded:
                self.broken.add("the higher policy has its way")

    def _last_constants(self, policy):
        """The fields whose last rule has no condition and a constant, and that no rule copies."""
        constants = {}
        for rule in policy.rules:
            constants = {n: v for n, v in constants.items() if not writes(rule, n)}
            if not (rule.where or rule.unless):
                constants |= {n: v for n, v in rule.sets.items() if "$" not in v and v != "auto"}
        copied = {name for rule in policy.rules for name in sources_of(rule)}
        return {name: value for name, value in constants.items() if name not in copied}

    def _check_plain_moves(self, end):
        """Law 4. A move whose fields nobody else uses is made, whatever else goes on."""
        rules = [(n, rule) for n, policy in enumerate(self.case.policies) for rule in policy.rules]
        for position, rule in rules:
            if rule.where or rule.unless or len(rule.sets) != 1 or len(rule.removes) != 1:
                continue
            ((target, text),), (source,) = rule.sets.items(), rule.removes
            value = self.case.fields.get(source, "&")
            is_valid = "&" not in value and (target != "contentType" or "/" in value)
            users = [other for _, other in rules if uses(other, source) or uses(other, target)]
            is_replaced = any(policy.replaces for policy in self.case.policies) and (
                source.startswith(_REPLACED) or target.startswith(_REPLACED)
            )
            if text != f"$({source})" or not is_valid or len(users) > 1 or is_replaced:
                continue
            if self._decide(position, frozen(end)).reason == "Unstable":
                continue  # Such a policy writes nothing at all.
            self.seen["a plain move"] += 1
            if end.get(target) != value or source in end:
                self.broken.add("a plain move is made")

    def _check_invalid_values(self, end):
        """Law 3. The earlier rule that disarms a page holds, and the bad value's source stays."""
        highest = self.case.policies[0]
        types = [rule.sets["contentType"] for rule in highest.rules if "contentType" in rule.sets]
        answer = self._decide(0, frozen(end))
        is_invalid = self.case.fields.get("metadata.type") == "T7"
        if not is_invalid or types[-2:] != [OCTET_STREAM, "$(metadata.type)"]:
            return
        is_tested = any("contentType" in rule.where for rule in highest.rules)
        if answer.reason == "Unstable" or is_tested:
            return
        self.seen["an invalid value"] += 1
        if (end["contentType"], end.get("metadata.type")) != (OCTET_STREAM, "T7"):
            self.broken.add("an invalid value falls back on the earlier rules")

    def _check_reports(self, end):
        """At rest, a policy is in sync or says why not, and in sync means that it has its way."""
        for position, policy in enumerate(self.case.policies):
            answer = self._decide(position, end)
            self.seen[answer.reason] += 1
            has_its_way = self._last_constants(policy).items() <= dict(end).items()
            if not (answer.reason or (answer.is_in_sync and has_its_way)):
                self.broken.add("what is withheld is reported")
            higher = self.case.policies[:position]
            if answer.reason == "Conflict" and not higher:
                self.broken.add("the higher policy has its way")

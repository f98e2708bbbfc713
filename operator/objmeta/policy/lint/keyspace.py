"""Decides whether any key can match some globs and not others, by walking their automata."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial

import re2

from objmeta.policy.globs import ANY_FOLDERS, Choice, Node, Wildcard, parse

_States = frozenset[int]
_Accepts = Callable[[str], bool]
# The work allowed for all the questions about one policy, so that a huge one delays no other.
_MAX_STEPS = 100_000


class TooHardError(Exception):
    """The work allowed for one policy is used up, so the question stays unanswered."""


class Automaton:
    """A nondeterministic finite automaton that accepts the keys which any of its globs matches."""

    def __init__(self, globs: Iterable[str]) -> None:
        # One sample character from each class of characters that the automaton tells apart.
        self.letters = {"/"}
        self._transitions: list[list[tuple[_Accepts, int]]] = []
        self._epsilons: list[list[int]] = []
        self._step_cache: dict[tuple[_States, str], _States] = {}
        first = self._new_state()
        self._accepting = self._new_state()
        for glob in globs:
            self._epsilons[self._add(parse(glob), first)].append(self._accepting)
        self.start = self._closure([first])

    def accepts(self, states: _States) -> bool:
        return self._accepting in states

    def step(self, states: _States, letter: str) -> _States:
        if (states, letter) not in self._step_cache:
            self._step_cache[states, letter] = self._closure(
                to
                for state in states
                for accepts, to in self._transitions[state]
                if accepts(letter)
            )
        return self._step_cache[states, letter]

    def _new_state(self) -> int:
        self._transitions.append([])
        self._epsilons.append([])
        return len(self._transitions) - 1

    def _add(self, nodes: Sequence[Node], state: int) -> int:
        """Adds the states for these nodes after `state`, and returns the one at their end."""
        for node in nodes:
            after = self._new_state()
            if isinstance(node, Choice):
                for branch in node.branches:
                    self._epsilons[self._add(branch, state)].append(after)
            elif isinstance(node, Wildcard):
                self._add_wildcard(node.regex, state, after)
            else:
                self.letters.add(node)
                self._transitions[state].append((node.__eq__, after))
            state = after
        return state

    def _add_wildcard(self, regex: str, state: int, after: int) -> None:
        if regex.endswith("]"):  # one character of a class
            for code in (int(digits, 16) for digits in re2.findall(r"\{(\w+)\}", regex)):
                self.letters.update(_letter(code + offset) for offset in (-1, 0, 1))
            self._transitions[state].append((partial(_is_in_class, regex), after))
            return
        loop = self._new_state()
        self._epsilons[state].append(loop)
        self._transitions[loop].append(("/".__ne__ if regex == "[^/]*" else bool, loop))
        if regex.endswith("*"):
            self._epsilons[loop].append(after)
        else:
            self._transitions[loop].append(("/".__eq__, after))
        if regex == ANY_FOLDERS:
            self._epsilons[state].append(after)

    def _closure(self, states: Iterable[int]) -> _States:
        """Returns the states, and all that can be reached from them without reading a character."""
        found = list(dict.fromkeys(states))
        seen = set(found)
        for state in found:
            found += (to for to in self._epsilons[state] if to not in seen)
            seen.update(self._epsilons[state])
        return frozenset(seen)


@lru_cache(maxsize=4096)
def _is_in_class(regex: str, letter: str) -> bool:
    return re2.fullmatch(regex, letter) is not None


def _letter(code: int) -> str:
    """Returns the character with this code, or a private-use one if the code is not valid."""
    return chr(code) if 0 <= code < 0xD800 or 0xE000 <= code < 0x110000 else "\ue000"


class KeySpace:
    """Searches for keys, and raises TooHardError once all its searches together take too long."""

    def __init__(self) -> None:
        self._steps_left = _MAX_STEPS

    def has_key(
        self, within: Sequence[Automaton], outside: Sequence[tuple[Automaton, Automaton]] = ()
    ) -> bool:
        """Whether a key matches all of `within`, and no (include, exclude) of `outside`."""
        machines = [*within, *(machine for pair in outside for machine in pair)]
        letters = {"\U0010fffd"}.union(*(machine.letters for machine in machines))
        start = tuple(machine.start for machine in machines)
        seen = {start}
        unexplored = [start]
        while unexplored:
            place = unexplored.pop()
            self._steps_left -= len(letters) * (len(machines) + sum(map(len, place)) // 4)
            if self._steps_left < 0:
                raise TooHardError
            for letter in sorted(letters):
                after = tuple(
                    m.step(states, letter) for m, states in zip(machines, place, strict=True)
                )
                if not all(after[: len(within)]):
                    continue
                accepted = [m.accepts(states) for m, states in zip(machines, after, strict=True)]
                ours = accepted[: len(within)]
                others = accepted[len(within) :]
                is_taken = any(i and not e for i, e in zip(others[::2], others[1::2], strict=True))
                if all(ours) and not is_taken:
                    return True
                if after not in seen:
                    seen.add(after)
                    unexplored.append(after)
        return False

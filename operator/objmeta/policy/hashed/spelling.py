"""Tells random characters from what a person would write, by how oddly they are spelt."""

import re
from itertools import pairwise

# A table of letter pairs: `_BITS[a][b]` is how surprising letter b is after letter a, in bits, up
# to 9. The pairs were counted in the distinct words of Python's standard library, which has
# both English and programmers' words.
_BITS = """
    94449758596343959343667769 35563877358267469446499947 39673894594467279463589979
    46752679288566479546478879 47435568798453757334867579 48664379299477379355488969
    47672754499464569446479988 28762788398666389564598968 56455559998452459543959795
    38772787485787358657287868 48652657398475568535695979 38752889398387369855579949
    25862898398657339856599979 48433538496686479833668979 76448668696442549345465899
    38763786497387349354587959 69969797779675999557096999 37552669397656369544677969
    58472774396567548742487969 37672794299667469345587958 54564669599342649333999999
    27891769399967469788958988 27653694398684478346987698 45453596399568639552877567
    55554567499443539533765976 37681888399767499666799977
""".split()  # noqa: SIM905

_KNOWN = (
    r"API|CSS|ES(?=\d)|GL|HD|HTML|JSON|JS|PDF|SDK|SQL|SVG|TeX|UI|URL|UTF|WCAG|XML|i?OS|OAuth"
    r"|(?<![a-z])(js(?![a-z])|[a-z]{2}[-_][A-Z]{2}(?=[-_]|$))|(?<![a-z])v\d+|V\d+$"
)
_PIECE = re.compile(rf"(?P<known>{_KNOWN})|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+|.")
_USUAL_BITS = 4
# What each kind of piece adds to the score. The weights were fitted to tell random text from runs
# of words in real names.
_WORD = 1.5
_SHORT_WORD = 3.0
_CAPITALS = 9.0
_LONE_LETTER = 6.0
_NUMBER = 1.5
_NUMBER_INSIDE = 5.5
_SEPARATOR = 2.0


def oddness(text: str) -> float:
    """Scores how random a text looks: about 0 for a word, and 25 for eight random characters."""
    return sum(_oddness_of(piece, text) for piece in _PIECE.finditer(text))


def _oddness_of(piece: re.Match[str], text: str) -> float:
    part = piece[0]
    start, end = piece.span()
    if piece["known"]:
        return _WORD
    if part.isdigit():
        is_inside = text[start - 1 : start].isalpha() and text[end : end + 1].isalpha()
        return _NUMBER_INSIDE if is_inside else _NUMBER
    if len(part) == 1:
        return _LONE_LETTER if part.isalpha() else _SEPARATOR
    letters = [ord(letter) - ord("a") for letter in part.lower()]
    rarity = sum(int(_BITS[one][other]) - _USUAL_BITS for one, other in pairwise(letters))
    if part.isupper():
        return _CAPITALS + rarity / 2
    return (_SHORT_WORD if len(part) == 2 else _WORD) + rarity

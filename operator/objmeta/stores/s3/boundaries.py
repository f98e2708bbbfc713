"""This module finds where the parts of a multipart object end.

A copy with the same boundaries has the same ETag.
"""

import re
from collections.abc import Sequence
from itertools import accumulate

from objmeta.stores.protocol import SMALLEST_PART, ObjectState, Part
from objmeta.stores.rest.settings import Send, element
from objmeta.stores.s3.subresources import Subresources

_LARGEST_PART = 5 * 2**30
_MAX_PARTS = 10_000
_USUAL_PART = 128 * 2**20


async def parts_of(state: ObjectState, send: Send, subresources: Subresources) -> list[Part]:
    """Returns the object's parts as the store reports them, or else a guess."""
    sizes = [state.size] if state.parts == 1 else []
    if not _fits(sizes, state):
        sizes = await _by_heads(state, send)
    if not _fits(sizes, state):
        sizes = await _by_attributes(state, subresources)
    if not _fits(sizes, state):
        sizes = likeliest_sizes(state.size, state.parts)
    starts = accumulate(sizes, initial=0)
    return [Part(n, *each) for n, each in enumerate(zip(starts, sizes, strict=False), 1)]


def likeliest_sizes(size: int, count: int) -> list[int]:
    """Guesses the part sizes of an object of `size` bytes whose ETag shows `count` parts.

    Clients cut at a round size, and few round sizes give that count, so the roundest one is taken.
    If none does, the parts get a default size.
    """
    least = max(SMALLEST_PART, -(-size // max(count, 1)))
    part = max(_USUAL_PART, -(-size // _MAX_PARTS))
    if count > 1:
        for bits in range(32, -1, -1):
            rounded = -(-least >> bits) << bits  # `least`, rounded up to a multiple of 2**bits
            if rounded <= _LARGEST_PART and -(-size // rounded) == count:
                part = rounded
                break
    return [min(part, size - start) for start in range(0, size, part)]


def _fits(sizes: Sequence[int], state: ObjectState) -> bool:
    """Whether these sizes add up to the object, match its part count, and are valid for S3."""
    return (
        0 < len(sizes) == state.parts
        and sum(sizes) == state.size
        and all(0 < size <= _LARGEST_PART for size in sizes)
        and all(size >= SMALLEST_PART for size in sizes[:-1])
    )


async def _by_heads(state: ObjectState, send: Send) -> list[int]:
    """Asks for the part sizes with one HEAD for each part."""
    sizes: list[int] = []
    left = state.size
    # Some servers show the whole object's size for each part, so `left` ends the loop early.
    while len(sizes) < state.parts and left > 0:
        head = await send("HEAD", state.entry.key, {"partNumber": str(len(sizes) + 1)})
        if not head.ok:
            break
        sizes.append(head.etag_and_size()[1])
        left -= sizes[-1]
    return sizes


async def _by_attributes(state: ObjectState, subresources: Subresources) -> list[int]:
    """Asks for the part sizes with GetObjectAttributes."""
    sizes: list[int] = []
    asked = {"x-amz-object-attributes": "ObjectParts"}
    while len(sizes) < state.parts:
        reply = await subresources.fetch(state, "attributes", {}, asked)
        if not (reply and reply.ok):
            break
        found = re.findall(rb"<Size>(\d{1,15})<", reply.body)
        if not found:
            break
        sizes += map(int, found)
        asked["x-amz-part-number-marker"] = element(reply, "NextPartNumberMarker", r"\d+")
    return sizes

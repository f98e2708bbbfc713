"""Listings as servers write them, with ElementTree as the judge of what they say."""

from urllib.parse import quote_plus, unquote_plus
from xml.etree.ElementTree import fromstring
from xml.sax.saxutils import escape

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from objmeta.stores.errors import StoreError
from objmeta.stores.protocol import Entry
from objmeta.stores.rest.xml import parse_listing

KEYS = st.text("a/ +%2F", min_size=1, max_size=5) | st.text("a&<>\"'é中", min_size=1, max_size=3)
OWNERS = [
    "",
    "<Owner><ID>1</ID></Owner>",
    "<Owner><ID>1</ID><DisplayName></DisplayName></Owner>",
    "<Owner><DisplayName>a &amp; b</DisplayName></Owner>",
]


@st.composite
def entries(draw, encode):
    quote = draw(st.sampled_from(['"', "&quot;", "&#34;", ""]))
    ending = ["<StorageClass>STANDARD</StorageClass>", draw(st.sampled_from(OWNERS))]
    parts = [
        f"<Key>{escape(encode(draw(KEYS)))}</Key>",
        "<LastModified>2026-07-01T01:19:21.000Z</LastModified>",
        f"<ETag>{quote}{draw(st.sampled_from(['0a', '0a-2', '']))}{quote}</ETag>",
        draw(st.sampled_from(["", "<ChecksumAlgorithm>CRC32</ChecksumAlgorithm>"])),
        f"<Size>{draw(st.integers(0, 2**43))}</Size>",
        *draw(st.permutations(ending)),
    ]
    usual = f"<Contents>{''.join(parts)}</Contents>"
    odd = [f"<!--{usual.replace('-', '')}-->", f"\n{usual}", usual.replace(ending[0], "")]
    return draw(st.sampled_from([usual] * 6 + odd))


@st.composite
def listings(draw):
    is_encoded = draw(st.booleans())
    items = "".join(draw(st.lists(entries(quote_plus if is_encoded else str), max_size=4)))
    notes = ["<IsTruncated>false</IsTruncated>", "<EncodingType>url</EncodingType>" * is_encoded]
    return is_encoded, _document("".join(draw(st.permutations([items, *notes]))))


def _document(content):
    return f"<ListBucketResult>{content}</ListBucketResult>".encode()


@settings(max_examples=400)
@given(listings())
def test_a_listing_reads_as_an_xml_parser_reads_it(listing):
    is_encoded, body = listing
    assert parse_listing(body, "NextMarker").entries == [
        Entry(
            (unquote_plus if is_encoded else str)(item.findtext("Key")),
            int(item.findtext("Size")),
            "".join(str(item.findtext(name)) for name in ("ETag", "LastModified", "StorageClass")),
        )
        for item in fromstring(body).findall("Contents")
    ]


def test_a_listing_that_is_cut_short_is_refused():
    entry = (
        '<Contents><Key>a</Key><LastModified>now</LastModified><ETag>"0a"</ETag><Size>1</Size>'
        "<StorageClass>STANDARD</StorageClass></Contents>"
    )
    body = _document(f"<IsTruncated>true</IsTruncated>{entry * 2}")
    assert parse_listing(body, "NextMarker") == ([Entry("a", 1, '"0a"nowSTANDARD')] * 2, "a")
    for cut in range(len(body)):
        with pytest.raises(StoreError, match="the listing"):
            parse_listing(body[:cut], "NextMarker")

"""However keys are folded, stored or merged, none is lost."""

from hypothesis import given
from hypothesis import strategies as st

from objmeta.cdn.backlog import MOST_ENTRIES, Backlog
from objmeta.cdn.providers import provider_of
from objmeta.cdn.purger import MOST_FOLDERS, folded, paths_of
from objmeta.policy.spec.cdn import Cdn

NAMES = st.lists(
    st.sampled_from(["a", "b", "/", "/", " ~", "中", "\udcff", "x" * 300]), min_size=1, max_size=7
).map("".join)
KEYS = st.lists(NAMES, max_size=40)


def provider(name, **more):
    return provider_of(
        Cdn.model_validate({"provider": name, "url": "https://h/", "id": "1", **more})
    )


@given(KEYS, KEYS, st.integers(40, 3000))
def test_a_stored_backlog_is_small_and_covers_all(keys, prefixes, most_bytes):
    stored = (Backlog(keys) | Backlog((), prefixes)).to_store(most_bytes)
    assert sum(map(len, stored.keys + stored.prefixes)) <= most_bytes
    restored = Backlog.restored(stored)
    assert all(map(restored.covers, keys + [f"{prefix}more" for prefix in prefixes]))


@given(KEYS, KEYS, st.integers(1, 30), st.sampled_from(["huawei", "cloudfront", "cloudflare"]))
def test_folders_cover_all_within_the_limit_and_stay_under_the_site(keys, prefixes, most, name):
    keys, prefixes = ([f"site/{each}" for each in some] for some in (keys, prefixes))
    cdn = provider(name, keyPrefix="site/")
    short = folded(cdn, Backlog([*keys, "elsewhere"], prefixes).under("site/"), most, MOST_FOLDERS)
    assert all(map(short.covers, keys + [f"{prefix}more" for prefix in prefixes]))
    assert all(prefix.startswith("site/") and prefix.endswith("/") for prefix in short.prefixes)
    assert len(paths_of(cdn, short)) <= most or len(short) == 1


def test_many_keys_take_little_room_and_fold_into_their_own_folders():
    backlog, folders = Backlog(), ["site/css/", "site/img/2026/", "site/js/"]
    for number in range(3 * MOST_ENTRIES):
        backlog.add(f"{folders[number % 3]}{number * 7919 % 100_003}")
    assert len(backlog) <= MOST_ENTRIES
    assert len(backlog.chosen_samples()) == 20
    assert folded(provider("cloudfront"), backlog, 500, MOST_FOLDERS).prefixes == folders

"""Decides whether an asset's name carries a build's content hash, for `match.hashed`.

A false positive caches a file for a year, so a name that a person may have written is taken to have
no hash.
"""

import re

from objmeta.policy.hashed.spelling import oddness

_CODE = "c?js|mjs|css|wasm|woff2?|ttf|otf|eot"
_MEDIA = "svg|png|jpe?g|gif|webp|avif|ico|mp[34]|webm|ogg|wav|json|webmanifest|glb"
_ASSET = re.compile(
    r"(?P<stem>.+?)(-s(\.p)?|\.(chunk|bundle|min|module|esm|entry|async|worker))*"
    rf"\.((?P<code>{_CODE})|{_MEDIA})(\.map|\.LICENSE\.txt)?(\.(gz|br|zst))?"
)
_SERVICE_WORKER = re.compile(r"(?i)(.*[-_.])?service[-_]?worker|(firebase-messaging-)?sw[-_.]|ngsw")
_CHUNK_FOLDER = re.compile(r"(^|/)(chunks|immutable|_astro|_nuxt|_next)/")
_BUILD_FOLDER = re.compile(rf"{_CHUNK_FOLDER.pattern}|(^|/)(assets|static)/")
_UUID = re.compile(
    r"(?i)[0-9a-f]{8}([-_][0-9a-f]{4}){3}[-_][0-9a-f]{12}|^[0-9a-f]{12}4...[89ab].{15}$"
)
_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")

_HEX = re.compile(r"(?:^|(?P<after>[-._~]|_hu))(?P<hash>[0-9a-f]{8,128})(_\d+_\d*x\d*_\w+)?$")
# The lengths of hex hashes. 24 is left out as a database's id, and 40 as a commit's.
_USUAL_LENGTHS = (8, 10, 12, 16, 20, 32, 64, 96, 128)
_EIGHT_CHARACTERS = re.compile(r"(?:^|(?P<after>[-.]))(?P<hash>[\w-]{8})$", re.ASCII)
_TURBOPACK_ASSET = re.compile(r"(^|/)_next/static/.*[/.-](?=[^/]*\d)[0-9a-z_~.-]{13}\.\w+$")


def is_hashed(key: str) -> bool:
    folder, _, name = key.rpartition("/")
    if len(name) > 255 or not (asset := _ASSET.fullmatch(name)) or _SERVICE_WORKER.match(name):
        return False
    stem = asset["stem"]
    is_code = asset["code"] is not None
    if _UUID.search(stem):
        return False
    if found := _HEX.search(stem):
        return _is_hex_hash(found["hash"], found["after"], is_code)
    is_built = _BUILD_FOLDER.search(f"{folder}/") is not None
    may_be_bare = is_code and _CHUNK_FOLDER.search(f"{folder}/")
    if (found := _EIGHT_CHARACTERS.search(stem)) and (found["after"] or may_be_bare):
        return _is_random(
            found["hash"], is_code, is_built, stem.startswith("chunk-") or not found["after"]
        )
    return _TURBOPACK_ASSET.search(key) is not None and oddness(stem[-13:]) > 16


def _is_hex_hash(text: str, after: str | None, is_code: bool) -> bool:
    """Whether hex digits are a hash, as webpack, Parcel, Next.js, Rails, Django and Hugo write.

    `after` is the separator that they follow, or None if they start the name.
    """
    runs = re.findall(r"\d+|[a-f]+", text)
    if len(runs) < 2 or text.startswith("0000") or _UUID.search(text):
        return False
    if len(text) <= 14 and _DATE.search(text):
        return False
    # Uploads are often named by a random id or a digest alone, and can be replaced.
    if not is_code and len(text) not in (_USUAL_LENGTHS if after else (16, 20)):
        return False
    if len(runs) > 2:
        return True
    # Letters beside a number may be a word or a prefix, as in face2024 or a1234567.
    letters = max(runs)
    is_word = len(letters) == 1 or (len(letters) > 2 and oddness(letters) < 4)
    return (is_code or after == ".") and not is_word


def _is_random(text: str, is_code: bool, is_built: bool, is_chunk: bool) -> bool:
    """Whether eight characters are a hash, as Vite and esbuild write them."""
    if re.search(r"\d{4}|\dx\d\d", text):  # a year, a counter or a size
        return False
    # People name pictures more freely than code, and outside a build's folder.
    margin = (0 if is_code else 1 if is_built else 4) + (0 if is_built else 0.5)
    if re.search("[a-z]", text) and re.search("[A-Z]", text):
        return oddness(text) >= 15.5 + margin
    if re.fullmatch("[A-Z2-7]+", text):  # esbuild's
        return oddness(text.lower()) >= (7 if is_chunk else 11 + margin)
    has_digit_inside = re.fullmatch(r"(?i)[a-z0-9]*[a-z]\d+[a-z][a-z0-9]*", text)
    return bool(is_code and is_built and has_digit_inside) and oddness(text.lower()) >= 14

"""Valid policies that are almost surely not meant, and sound ones."""

import pytest
import yaml
from httplint import HttpResponseLinter

from objmeta.policy.lint.cache_control import fault_in
from objmeta.policy.manifests import InvalidManifestsError, load_manifests
from tests.support.rules import outcome, rulebook, warnings

YEAR = {"cacheControl": "public, max-age=31536000, immutable"}
FRESH = {"cacheControl": "no-cache"}


def rule(values=FRESH, *include, **match):
    match |= {"include": list(include)} if include else {}
    return {"set": values} | ({"match": match} if match else {})


def only(found):
    (warning,) = found
    return warning


def test_a_page_above_a_catch_all():
    dead, cached = warnings(rule(FRESH, "index.html"), rule(YEAR, "**"))
    assert dead.startswith("rules[0]: it never has an effect: rules[1] matches all its objects")
    assert cached.startswith("rules[1].set.cacheControl: browsers would keep index.html")


@pytest.mark.parametrize(
    ("rules", "selector", "says"),
    [
        (
            [rule(FRESH, "page-data/**"), rule(FRESH, "*.js")],
            {"prefix": "blog/"},
            "write blog/page-data/**",
        ),
        ([rule(FRESH, "blog/a", "b/**")], {"prefix": "blog/"}, "include[1]: it can never match"),
        ([rule(FRESH, "*.js")], {"include": ["*.css"]}, "the selector leaves out"),
        ([rule(FRESH, "a/*.js", exclude=["*.js"])], None, "its exclude takes out all"),
        (
            [rule(FRESH, regex="^a/"), rule(FRESH, "*.js")],
            {"prefix": "b/"},
            "rules[0]: it can never",
        ),
        (
            [rule(FRESH, regex="sw"), rule({"cacheControl": "public"})],
            None,
            "it never has an effect",
        ),
        (
            [rule(FRESH, "*.js"), rule({"cacheControl": "public"}, "a/**")],
            {"prefix": "a/"},
            "never has",
        ),
        (
            [
                rule(FRESH, "*.{js,css}"),
                *(rule({"cacheControl": "public"}, g) for g in ("*.js", "*.css")),
            ],
            None,
            "rules[1] and rules[2]",
        ),
        (
            [rule(FRESH | {"contentLanguage": "de"}), {"remove": ["cacheControl"]}],
            None,
            "its cacheControl",
        ),
        ([rule(), rule(YEAR, "*.js", where={"cacheControl": ""})], None, "never holds"),
        ([rule(), rule(YEAR, "*.js", unless={"cacheControl": "*private*"})], None, "always holds"),
        ([rule(where={"expires": "0"}, unless={"expires": "0"})], None, "the very same"),
        ([rule(YEAR, "*.html")], {"prefix": "assets/"}, "would keep assets/index.html"),
        ([rule(YEAR, "{sw,app}.js")], None, "would keep sw.js"),
        ([rule({"contentType": "text/html"}), rule({"contentType": "auto"})], None, "(^|/)[^./]+$"),
        ([rule({"contentType": "auto", "contentEncoding": "gzip"})], None, "compresses nothing"),
        ([rule({"websiteRedirectLocation": "/new"}, "old/**")], None, "outside any folder"),
    ],
)
def test_rules_that_do_not_do_what_they_seem_to(rules, selector, says):
    assert says in only(warnings(*rules, **{"selector": selector} if selector else {}))


# The glob, its translation as the warning gives it, and keys that this then matches and spares.
@pytest.mark.parametrize(
    ("glob", "translation", "matched", "spared"),
    [
        ("!index.html", 'exclude: ["index.html"]', "a.js", "index.html"),
        ("**/!(sw).js", 'include: ["**/*.js"], exclude: ["**/sw.js"]', "a/b.js", "sw.js"),
        ("*.(js|css)", "*.{js,css}", "a/b.css", "a.png"),
        ("*.@(js|css)", "*.{js,css}", "b.js", "a.png"),
        ("*.js?(.map)", "*.js{.map,}", "b.js.map", "a.map"),
        (r"^.+\.(js|css)$", r"regex: '^.+\.(js|css)$'", "a/b.js", "a.json"),
        ("*.js,*.css", '["*.js", "*.css"]', "b.css", "a.png"),
        ("*.[0-9a-f]{8}.js", r"regex: '\.[0-9a-f]{8}\.js$'", "a/b.0123abcd.js", "b.js"),
        ("css/", "css/**", "css/a/b.css", "a.css"),
        ("./css/*", "css/*", "css/b.css", "a.css"),
        ("/css/*", "css/*", "css/b.css", "a.css"),
        ("css\\*.css", "css/*.css", "css/b.css", "a.css"),
        (".js", "*.js", "a/b.js", "a.css"),
        ("*page-data/*.json", "**page-data/**.json", "blog/page-data/a/b.json", "a.json"),
    ],
)
def test_another_tools_syntax_is_translated(glob, translation, matched, spared):
    warning = only(warnings(rule(FRESH, "*.odd", glob)))
    assert warning.startswith("rules[0].match.include[1]: ")
    assert warning.endswith(f"write {translation}")
    if ": " in translation:
        match = yaml.safe_load(f"{{{translation}}}")
    else:
        match = {"include": yaml.safe_load(translation) if translation[0] == "[" else [translation]}
    book = rulebook(mended := rule(FRESH, **match))
    assert (bool(book.intent(matched, 1)), bool(book.intent(spared, 1))) == (True, False)
    assert warnings(mended) == []


@pytest.mark.parametrize(
    ("match", "says"),
    [
        ({"regex": r"/\.js$/i"}, r"write '(?i)\.js$'"),
        ({"regex": r"\\.js$"}, r"write '\.js$'"),
        ({"regex": "^/a"}, "write '^a'"),
        ({"where": {"contentType": "^text/.*"}}, "not a regular expression"),
        ({"where": {"contentEncoding": "gzip|br"}}, 'write "{gzip,br}"'),
        ({"where": {"expires": "!0"}}, 'write unless: {expires: "0"}'),
        ({"unless": {"expires": "*"}}, 'write "?*"'),
        ({"unless": {"cacheControl": "private"}}, 'write "*private*"'),
    ],
)
def test_slips_in_a_regex_or_a_condition(match, says):
    assert says in only(warnings(rule(FRESH, **match)))


@pytest.mark.parametrize(
    ("values", "says"),
    [
        ({"contentEncoding": "UTF-8"}, 'write contentType: "auto; charset=utf-8"'),
        ({"contentEncoding": "brotli"}, "write br"),
        ({"contentEncoding": "aws-chunked"}, "cannot decode"),
        ({"cacheControl": "max-age:300"}, 'write "max-age=300"'),
        ({"cacheControl": "max-age=1y"}, "write max-age=31536000"),
        ({"cacheControl": "public; max-age=300"}, 'write "public, max-age=300"'),
        ({"cacheControl": "Cache-Control: max-age=300"}, 'write "max-age=300"'),
        ({"cacheControl": "300"}, "write max-age=300"),
        ({"cacheControl": "public, maxage=300"}, "write max-age"),
        ({"contentType": "image/jpg"}, "write image/jpeg"),
        ({"contentType": "text/html charset=utf-8"}, "cannot read this type"),
        ({"contentDisposition": "attachment; filename=a b.txt"}, 'filename="a b.txt"'),
        ({"contentLanguage": "en_US"}, "write en-US"),
        ({"metadata": {"X-Robots-Tag": "noindex"}}, "the CDN"),
        ({"metadata": {"Content-Security-Policy": "default-src 'self'"}}, "the CDN"),
        ({"metadata": {"source": "{{ key }}"}}, "write $(key)"),
    ],
)
def test_values_that_browsers_and_caches_ignore(values, says):
    warning = only(warnings(rule(values)))
    assert (warning.startswith("rules[0].set."), says in warning) == (True, True)


def test_auto_is_not_stored_as_an_encoding():
    book = rulebook(rule({"contentEncoding": "auto"}))
    assert outcome(book, {"contentEncoding": "br"}, "a.js") == {"contentEncoding": "br"}


@pytest.mark.parametrize(
    "rules",
    [
        [rule(YEAR, "**"), rule(FRESH, "*.html", "sw.js")],
        [rule(FRESH), rule(YEAR, "assets/**"), rule(YEAR, "*.{js,css}")],
        [rule(YEAR, exclude=["*.html"])],
        [rule(FRESH, "a/**"), rule({"cacheControl": "public"}, "a/**", maxSize=9)],
        [rule(FRESH, "a/**"), rule({"cacheControl": "public"}, where={"expires": ""})],
        [rule({"contentType": "x/y"}, "*.odd"), rule({"contentType": "auto"})],
        [
            rule(
                FRESH,
                ".htaccess",
                ".well-known/**",
                "report (1).pdf",
                "a,b.txt",
                "*/x/*",
                "v{1,2}/*",
            )
        ],
        [rule({"cacheControl": "no-cache, no-store, must-revalidate"})],
        [rule({"cacheControl": "max-age=60, cdn-only=1", "contentEncoding": "gzip"}, "*.js")],
        [rule({"contentDisposition": "attachment; filename*=UTF-8''%C3%A9.txt"})],
    ],
)
def test_a_sound_policy_draws_none(rules):
    assert warnings(*rules) == []


def test_a_policy_that_is_too_hard_to_analyse_is_let_be():
    rules = [rule({"contentLanguage": f"l{n}"}, f"*a{'?' * 30}", f"{n}/**") for n in range(100)]
    assert warnings(*rules) == []


def httplint_objects_to(value):
    linter = HttpResponseLinter()
    linter.process_response_topline(b"HTTP/1.1", b"200", b"OK")
    linter.process_headers([(b"Cache-Control", value.encode())])
    linter.finish_content(True)
    notes = {type(note).__name__: note.level.name for note in linter.notes}
    notes.pop("DATE_CLOCKLESS", None)
    # It takes an unknown directive for an extension, and then finds no lifetime.
    is_void = "FRESHNESS_HEURISTIC" in notes and any(map(str.isdigit, value))
    return is_void or "BAD" in notes.values() or bool(notes.keys() & OF_DIRECTIVES)


OF_DIRECTIVES = {"CC_CONFLICTING", "CC_DUP", "CC_WRONG_MESSAGE"}
GOOD_VALUES = [
    "max-age=0", "no-cache", "no-store", "private", "public, max-age=300",
    "max-age=60,s-maxage=600",
    "public, max-age=31536000, immutable", "max-age=0, must-revalidate", "private, max-age=60",
    "max-age=60, stale-while-revalidate=30, stale-if-error=600", 'private="set-cookie, etag"',
    "Max-Age=60", 'max-age="60"', "max-age=60,", "no-transform, max-age=5", "max-age=5, ext=1",
]  # fmt: skip
BAD_VALUES = [
    "max-age:300", "max-age=1y", "public; max-age=300", "Cache-Control: max-age=300", "300",
    "public max-age=300", "max-age = 300", "max-age", "max-age=", "max-age=-1", "max-age=3.5",
    "max-age=31,536,000x y", "maxage=300", "max_age=300", "s-max-age=300", "public, private",
    "no-store, max-age=60", "no-cache, max-age=600", "max-age=1, max-age=2", "max-stale=3",
    "no-store=1", "public=true, max-age=5", "s-maxage=1h",
]  # fmt: skip


@pytest.mark.parametrize("value", GOOD_VALUES + BAD_VALUES)
def test_httplint_agrees_on_cache_control(value):
    assert bool(fault_in(value)) == httplint_objects_to(value) == (value in BAD_VALUES)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (
            '// ours\n{"apiVersion": "objmeta.dev/v1alpha1", "kind": "ObjectMetadataPolicy"}',
            "no comments",
        ),
        ('/* ours */ {"kind": "ObjectMetadataPolicy"}', "no comments"),
        ("Kind: ObjectMetadataPolicy", "did you mean `kind`"),
    ],
)
def test_a_policy_is_never_taken_for_another_kind(text, says):
    with pytest.raises(InvalidManifestsError, match=says):
        load_manifests([("p.json", text.encode())])

"""Prints the README's picture: what `objmeta scan` says of a website in the OBS emulator."""

import io

from rich.console import Console
from rich.text import Text

from objmeta.sandbox.obs import ObsEmulator
from tests.support.cli import objmeta
from tests.support.obs import OBS_ENV

YEAR = "public, max-age=31536000"
SITE = [
    ("img/{}.png", 140, "image/png", YEAR),
    ("assets/app.{}c9e41f2a.js", 24, "text/javascript", YEAR),
    ("assets/font{}.woff2", 3, "binary/octet-stream", YEAR),
    ("assets/site{}.css", 1, "text/css", YEAR),
    ("assets/site{}.css.gz", 1, "text/css", "max-age=1y"),
    ("docs/page{}.html", 38, "text/html", "no-cache"),
    ("index.html", 1, "text/html", YEAR),
]
# rich's own frame would have the reader's browser fetch a font.
FRAME = """<svg viewBox="0 0 {width} {height}" xmlns="http://www.w3.org/2000/svg">
<style>
.{unique_id}-matrix {{ font: {char_height}px monospace; white-space: pre }}
.{unique_id}-title {{ font: bold 18px sans-serif }}
{styles}
</style>
<defs>{lines}</defs>
{chrome}
<g transform="translate({terminal_x}, {terminal_y})">{backgrounds}
<g class="{unique_id}-matrix">{matrix}</g></g>
</svg>
"""


def picture():
    emulator = ObsEmulator()
    bucket = emulator.create_bucket("www-example")
    for name, count, content_type, caching in SITE:
        for number in range(count):
            headers = {"content-type": content_type, "cache-control": caching}
            bucket.put(name.format(number), b"", headers)
    with emulator.serve() as endpoint:
        arguments = ("obs://www-example", f"--endpoint={endpoint}", "--color=always")
        output = objmeta(
            "scan", *arguments, env=OBS_ENV | {"COLUMNS": "80", "TERM": "xterm"}
        ).stdout
    console = Console(record=True, width=80, file=io.StringIO())
    console.print(Text.from_ansi(output.rstrip()))
    return console.export_svg(title="objmeta scan", code_format=FRAME, unique_id="scan")


if __name__ == "__main__":
    print(picture(), end="")

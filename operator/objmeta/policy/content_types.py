"""Holds the tables from extension to type that `contentType: auto` uses.

We keep our own because `mimetypes` varies with the host and the Python version, and a changed entry
rewrites objects in every bucket. For the same reason `_EXTENSIONS` is closed. New entries go in
`_ADDED_EXTENSIONS`, whose types replace only a blank or generic one.
"""

import re

_OFFICE = "application/vnd.openxmlformats-officedocument"
_OPEN_DOCUMENT = "application/vnd.oasis.opendocument"

_EXTENSIONS = {
    "application/atom+xml": "atom",
    "application/dash+xml": "mpd",
    "application/epub+zip": "epub",
    "application/geo+json": "geojson",
    "application/gzip": "gz tgz",
    "application/java-archive": "jar",
    "application/json": "json map",
    "application/ld+json": "jsonld",
    "application/manifest+json": "webmanifest",
    "application/msword": "doc",
    "application/pdf": "pdf",
    "application/postscript": "eps ps",
    "application/rss+xml": "rss",
    "application/rtf": "rtf",
    "application/sql": "sql",
    "application/toml": "toml",
    "application/vnd.android.package-archive": "apk",
    "application/vnd.apache.parquet": "parquet",
    "application/vnd.apple.mpegurl": "m3u8",
    "application/vnd.debian.binary-package": "deb",
    "application/vnd.microsoft.portable-executable": "exe",
    "application/vnd.ms-excel": "xls",
    "application/vnd.ms-fontobject": "eot",
    "application/vnd.ms-powerpoint": "ppt",
    "application/vnd.rar": "rar",
    f"{_OFFICE}.presentationml.presentation": "pptx",
    f"{_OFFICE}.spreadsheetml.sheet": "xlsx",
    f"{_OFFICE}.wordprocessingml.document": "docx",
    f"{_OPEN_DOCUMENT}.presentation": "odp",
    f"{_OPEN_DOCUMENT}.spreadsheet": "ods",
    f"{_OPEN_DOCUMENT}.text": "odt",
    "application/wasm": "wasm",
    "application/x-7z-compressed": "7z",
    "application/x-apple-diskimage": "dmg",
    "application/x-bzip2": "bz2",
    "application/x-iso9660-image": "iso",
    "application/x-ndjson": "jsonl ndjson",
    "application/x-rpm": "rpm",
    "application/x-sh": "sh",
    "application/x-subrip": "srt",
    "application/x-tar": "tar",
    "application/x-xz": "xz",
    "application/xhtml+xml": "xhtml",
    "application/xml": "xml xsd xsl",
    "application/yaml": "yaml yml",
    "application/zip": "zip",
    "application/zstd": "zst",
    "audio/aac": "aac",
    "audio/flac": "flac",
    "audio/midi": "mid midi",
    "audio/mp4": "m4a",
    "audio/mpeg": "mp3",
    "audio/ogg": "oga ogg opus",
    "audio/wav": "wav",
    "audio/webm": "weba",
    "font/collection": "ttc",
    "font/otf": "otf",
    "font/ttf": "ttf",
    "font/woff": "woff",
    "font/woff2": "woff2",
    "image/apng": "apng",
    "image/avif": "avif",
    "image/bmp": "bmp",
    "image/gif": "gif",
    "image/heic": "heic",
    "image/heif": "heif",
    "image/jpeg": "jpeg jpg",
    "image/jxl": "jxl",
    "image/png": "png",
    "image/svg+xml": "svg",
    "image/tiff": "tif tiff",
    "image/vnd.microsoft.icon": "ico",
    "image/webp": "webp",
    "message/rfc822": "eml",
    "model/gltf+json": "gltf",
    "model/gltf-binary": "glb",
    "text/calendar": "ics",
    "text/css": "css",
    "text/csv": "csv",
    "text/html": "htm html",
    "text/javascript": "cjs js mjs",
    "text/markdown": "markdown md",
    "text/plain": "log txt",
    "text/tab-separated-values": "tsv",
    "text/vcard": "vcf",
    "text/vtt": "vtt",
    "video/3gpp": "3gp",
    "video/iso.segment": "m4s",
    "video/mp2t": "ts",
    "video/mp4": "m4v mp4",
    "video/mpeg": "mpeg mpg",
    "video/ogg": "ogv",
    "video/quicktime": "mov",
    "video/webm": "webm",
    "video/x-matroska": "mkv",
    "video/x-msvideo": "avi",
}

_ADDED_EXTENSIONS = {
    "application/gpx+xml": "gpx",
    "application/json": "har ipynb topojson",
    "application/json5": "json5",
    "application/pgp-signature": "asc sig",
    "application/pkix-cert": "cer",
    "application/pkix-crl": "crl",
    "application/ttml+xml": "ttml",
    "application/vnd.apple.pkpass": "pkpass",
    "application/vnd.google-earth.kml+xml": "kml",
    "application/vnd.google-earth.kmz": "kmz",
    "application/vnd.mapbox-vector-tile": "mvt",
    "application/vnd.pmtiles": "pmtiles",
    "application/vnd.sqlite3": "mbtiles sqlite",
    "application/geopackage+sqlite3": "gpkg",
    "application/appinstaller": "appinstaller",
    "application/msix": "msix",
    "application/x-apple-aspen-config": "mobileconfig",
    "application/x-bittorrent": "torrent",
    "application/x-chrome-extension": "crx",
    "application/x-font-type1": "pfa pfb",
    "application/x-itunes-ipa": "ipa",
    "application/x-mobipocket-ebook": "mobi",
    "application/x-msi": "msi",
    "application/x-protobuf": "pbf",
    "application/x-xpinstall": "xpi",
    "application/xml": "plist",
    "application/zip": "nupkg whl",
    "audio/aiff": "aif aiff",
    "audio/mp4": "m4b",
    "audio/x-matroska": "mka",
    "audio/x-mpegurl": "m3u",
    "image/jp2": "jp2",
    "image/jpeg": "jfif jpe pjpeg",
    "image/ktx2": "ktx2",
    "image/svg+xml": "svgz",
    "image/vnd.adobe.photoshop": "psd",
    "image/x-icon": "cur",
    "model/3mf": "3mf",
    "model/obj": "obj",
    "model/stl": "stl",
    "model/vnd.usdz+zip": "usdz",
    "text/cache-manifest": "appcache",
    "text/x-component": "rsc",
    "video/mp2t": "m2ts",
    "video/mp4": "cmfv",
    "video/x-flv": "flv",
    "video/x-ms-wmv": "wmv",
}

_JAVASCRIPT = r"(application|text)/(x-)?(java|ecma)script"
_XML = r"(application|text)/xml|.*\+xml"
_JSON = r"application/json|.*\+json"
# Types that work as well for an extension, or say more of the content than it does.
_ALSO_RIGHT = {
    _JAVASCRIPT: "cjs js mjs",
    _XML: "atom mpd rss xml xsd",
    rf"{_XML}|text/xsl": "xsl",
    _JSON: "geojson gltf json jsonld map webmanifest",
    r"application/(jsonl|jsonlines|x-jsonlines|ndjson)": "jsonl ndjson",
    r"(application|text)/(x-)?typescript|video/vnd\.dlna\.mpeg-tts": "ts",
    r"(application|text)/(x-)?yaml": "yaml yml",
    r"application/xhtml\+xml": "htm html",
    r"text/x-markdown": "markdown md",
    r"text/x-(component|log)": "log txt",
    r"text/x-(sh|shellscript)": "sh",
    r"text/rtf": "rtf",
    r"text/x-vcard": "vcf",
    r"application/x-gzip": "gz tgz",
    r"application/(x-)?gzip": "tar",  # A tar file may be gzipped.
    r"application/x-zip-compressed|.*\+zip": "zip",
    r"application/x-rar-compressed": "rar",
    r"application/x-(msdownload|msdos-program)": "exe",
    r"application/x-debian-package": "deb",
    r"application/x-redhat-package-manager": "rpm",
    r"(application|audio)/(x-)?mpegurl": "m3u8",
    r"(application/(x-)?font-|font/)(woff2?|ttf|otf|sfnt|truetype|opentype)": "otf ttf woff woff2",
    r"image/x-icon": "ico",
    r"image/x-ms-bmp": "bmp",
    r"image/(webp|avif)": "gif jpeg jpg",  # Optimisers convert an image, and keep its key.
    r"image/(webp|avif|apng)": "png",
    r"image/png": "apng",
    r"audio/webm": "webm",
    r"(application|audio|video)/(mp4|x-m4[av]|iso\.segment)": "m4a m4s m4v mp4",
    r"(application|audio|video)/ogg|audio/opus": "oga ogg ogv opus",
    r"audio/(x-wav|wave|vnd\.wave)": "wav",
    r"audio/x-(flac|aac|midi)": "aac flac mid midi",
    r"video/matroska": "mkv",
    r"audio/3gpp": "3gp",
}


def _by_extension(table: dict[str, str]) -> dict[str, str]:
    return {ending: value for value, endings in table.items() for ending in endings.split()}


CONTENT_TYPES = _by_extension(_EXTENSIONS)
KNOWN_TYPES = CONTENT_TYPES | _by_extension(_ADDED_EXTENSIONS)
# What an uploader sends when nobody has chosen a type.
GENERIC_TYPES = frozenset(
    [
        "",
        "application/binary",
        "application/octet-stream",
        "application/unknown",
        "application/x-www-form-urlencoded",
        "binary/octet-stream",
    ]
)
# Browsers fetch and use these files themselves, so a compressed copy is meant to be decoded.
BROWSER_EXTENSIONS = frozenset(
    "atom cjs css data eot geojson glb gltf htm html ico js json m3u8 map mem mjs mpd mvt otf pbf "  # noqa: SIM905
    "rss svg topojson ttf txt vtt wasm webmanifest xhtml xml".split()
)
_OTHER_TYPES = _by_extension(_ALSO_RIGHT)


def is_right_for(extension: str, media_type: str) -> bool:
    """Whether the type is the usual one for the extension, or an accepted alternative."""
    others = _OTHER_TYPES.get(extension)
    return media_type == KNOWN_TYPES.get(extension) or bool(
        others and re.fullmatch(others, media_type)
    )


def is_text(media_type: str) -> bool:
    """Whether the type takes a charset. JSON has none, and XML declares its own."""
    is_script = re.fullmatch(_JAVASCRIPT, media_type) is not None
    return is_script or (media_type.startswith("text/") and media_type != "text/xml")

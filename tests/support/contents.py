"""The first bytes of a few formats."""

import gzip

PNG = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(5000)
JPEG = b"\xff\xd8\xff\xe0\0\x10JFIF\0" + bytes(50)
PDF = b"%PDF-1.7\n" + bytes(50)
TEXT = b"body { color: red }"
GZIPPED = gzip.compress(TEXT, mtime=0)

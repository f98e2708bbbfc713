"""Makes a key or value safe to show in a terminal, a log or a status."""


def printable(text: str, limit: int | None = None) -> str:
    """Control characters and stray bytes become escapes, and text over the limit is cut."""
    if not text.isprintable():
        text = "".join(char if char.isprintable() else _escape(char) for char in text)
    return text if limit is None or len(text) <= limit else text[: limit - 3] + "..."


def _escape(char: str) -> str:
    if 0xDC80 <= ord(char) <= 0xDCFF:  # a byte that is not UTF-8
        return f"\\x{ord(char) - 0xDC00:02x}"
    return ascii(char)[1:-1]


def count_of(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def size_of(count: int) -> str:
    """Formats a number of bytes, like "1.5 MiB"."""
    for unit, factor in (("TiB", 2**40), ("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if count >= factor:
            return f"{count / factor:,.1f} {unit}"
    return count_of(count, "byte")

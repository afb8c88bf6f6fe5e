"""Text in whatever encoding and line ends it was saved with."""

import codecs
import os
import re
from pathlib import Path

from ..errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def read_text(path: str | os.PathLike[str]) -> str:
    """Read a small text file, such as TOML, in any encoding that `to_utf8` knows.

    Args:
        path: The file.

    Returns:
        Its text, with Unix line ends.
    """
    return to_utf8(Path(path).read_bytes(), os.fsdecode(path))[0].decode()


def to_utf8(content: bytes, origin: str) -> tuple[bytes, list[str]]:
    """Recode text from UTF-8, UTF-16, UTF-32 or Windows-1252.

    Args:
        content: The file's bytes.
        origin: What to call it in messages.

    Returns:
        The text as UTF-8 with Unix line ends, and notices.
    """
    notices = []
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    start = content[:200]
    if encoding is None and 3 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        if encoding:
            content = content.decode(encoding).encode()
        elif not content.isascii():
            content.decode()
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{origin}: the file is neither FCS nor sound text; export it again") from None
        # Byte by byte, so that one stray byte does not garble the UTF-8 around it.
        content = content.decode(errors="surrogateescape").translate(_WINDOWS_1252).encode()
        notices.append(f"{origin}: read as Windows-1252 text; save it as UTF-8 if a name looks wrong")
    if b"\0" in content:
        raise InputError(f"{origin}: the file is neither FCS nor a text table; export it as FCS or CSV")
    if b"\r" in content:
        content = re.sub(rb"\r+\n|\r", b"\n", content)
    return content.removesuffix(b"\x1a"), notices

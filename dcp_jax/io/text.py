"""Text files as editors and spreadsheets save them."""

import codecs
import json
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.io.checks import read_blocks

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | PathLike[str], limit: int) -> str:
    """The text of a file of at most `limit` bytes, packed or not, with "\\n" for every line end.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is read as Windows-1252, which keeps
    digits and punctuation right under other code pages too, though not their letters.
    """
    text = _decode(read_bytes(path, limit), path)
    if "\0" in text:
        raise DcpError(f"{path}: not a text file: it holds NUL bytes")
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS editors end a file with Ctrl-Z
    if "\r" not in text:  # far quicker than searching for the longer line ends
        return text
    # A CRLF file written again in Windows' text mode has CR CR LF.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: str | PathLike[str], limit: int) -> bytes:
    """The contents of a file, unpacked if gzip or bzip2; refused once they pass `limit` bytes."""
    return b"".join(read_blocks(Path(path), limit))


def parse_json(text: str | bytes) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise DcpError(f"not valid JSON: {error}") from error


def filled_lines(blocks: Iterable[bytes], stop: int | None = None) -> int:
    """Count the lines that are not empty, without decoding them, until there are `stop`."""
    count, after_end = 0, True
    for block in blocks:
        codes = np.frombuffer(block.replace(b"\0", b""), np.uint8)  # UTF-16 pads with zeros
        ends = np.concatenate([[after_end], (codes == ord("\n")) | (codes == ord("\r"))])
        count += int(np.count_nonzero(ends[:-1] > ends[1:]))
        after_end = ends[-1]
        if stop is not None and count >= stop:
            break
    return count


def _decode(data: bytes, path: str | PathLike[str]) -> str:
    encoding = _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise DcpError(
                f"{path}: not valid {encoding.upper()} text at byte {error.start}: {error.reason}"
            ) from error
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of ASCII text.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None

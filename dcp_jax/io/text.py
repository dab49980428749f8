"""Text files as editors and spreadsheets save them."""

import bz2
import codecs
import gzip
import re
import zlib
from collections.abc import Iterable, Iterator
from io import BufferedIOBase, BufferedReader
from os import PathLike
from pathlib import Path

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.io.files import os_errors

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP_MAGIC = b"\x1f\x8b"
_BZIP2_MAGIC = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")  # a first block, or the end
_BLOCK = 2**20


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
    return b"".join(read_blocks(path, limit))


def read_blocks(path: str | PathLike[str], limit: int) -> Iterator[bytes]:
    """`read_bytes`, a megabyte at a time."""
    path = Path(path)
    too_large = DcpError(f"{path}: larger than the limit of {limit:,} bytes")
    with os_errors(path, "read"), path.open("rb") as raw:
        if path.stat().st_size > limit:
            raise too_large
        stream, packing = _unpacked(raw)
        size = 0
        try:
            while block := stream.read(_BLOCK):
                size += len(block)
                if size > limit:
                    raise too_large
                yield block
        except (EOFError, OSError, zlib.error) as error:
            if getattr(error, "errno", None):  # the disk failed, not the contents
                raise
            raise DcpError(f"{path}: damaged {packing} file: {error}") from error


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


def _unpacked(raw: BufferedReader) -> tuple[BufferedIOBase, str]:
    head = raw.peek(10)
    if head.startswith(_GZIP_MAGIC):
        return gzip.GzipFile(fileobj=raw), "gzip"
    if _BZIP2_MAGIC.match(head):
        return bz2.BZ2File(raw), "bzip2"
    return raw, "plain"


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

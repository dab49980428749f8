import bz2
import codecs
import gzip

import pytest

from dcp_jax.errors import DcpError
from dcp_jax.io.text import read_text

TEXT = "id,Zürich €\n1,2.5\n"


@pytest.fixture
def read(tmp_path):
    def read(data, limit=10_000):
        (tmp_path / "file").write_bytes(data)
        return read_text(tmp_path / "file", limit)

    return read


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(read, encoding, end):
    assert read(TEXT.replace("\n", end).encode(encoding)) == TEXT


def test_marks_and_gzip(read):
    assert read(codecs.BOM_UTF8 * 2 + TEXT.encode() + b"\x1a") == TEXT
    assert read(codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be")) == TEXT
    assert read(gzip.compress(TEXT.encode("utf-16"))) == TEXT
    assert read(bz2.compress(TEXT.encode())) == TEXT
    assert read(b"BZh9,1") == "BZh9,1"
    assert read(b"") == ""


def test_other_code_pages_keep_their_numbers(read):
    assert read("% 母線\n1.5\n".encode("shift_jis")).endswith("\n1.5\n")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"x" * 101, "limit of 100 bytes"),
        (gzip.compress(b"x" * 101, mtime=0), "limit of 100 bytes"),
        (gzip.compress(b"some text", mtime=0)[:-6], "cannot read as gzip or bzip2"),
        (bz2.compress(b"x" * 101), "limit of 100 bytes"),
        (bz2.compress(b"some text")[:-6], "cannot read as gzip or bzip2"),
        (bz2.compress(b"some text")[:12] + bytes(40), "cannot read as gzip or bzip2"),
        (b"PK\3\4\0\0\0\0\0\0", "not a text file"),
        ("abc".encode("utf-16")[:-1], "not valid UTF-16"),
    ],
)
def test_refusals(read, data, cause):
    with pytest.raises(DcpError, match=f"file: .*{cause}"):
        read(data, limit=100)


def test_the_limit_itself_is_allowed(read):
    assert len(read(b"x" * 100, limit=100)) == 100


def test_missing_file(tmp_path):
    with pytest.raises(DcpError, match="absent: cannot read"):
        read_text(tmp_path / "absent", 10)

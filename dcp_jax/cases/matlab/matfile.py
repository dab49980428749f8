"""MATLAB's binary .mat format, level 5: numbers, text and structs.

`scipy.io.loadmat` unpacks without a limit, and a damaged file can crash the interpreter in it.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice

import numpy as np

from dcp_jax.cases.matlab.values import Matrix, Opaque, Struct, Value
from dcp_jax.errors import DcpError
from dcp_jax.io.case_sizes import MAX_BYTES, MAX_CELLS, MAX_DEPTH, MAX_ROWS
from dcp_jax.io.checks import check_unpacked

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}  # by the header's end, which has version 0x0100
# Types of data elements, then classes of arrays, as the format numbers them.
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _CHAR, _NUMERIC, _OBJECT_HANDLE = 1, 2, 4, range(6, 16), 17
_KINDS = {1: "a cell array", 2: "a struct array", 4: "text", 5: "a sparse matrix"}
_COMPLEX_FLAG = 0x800

Elements = Iterator[tuple[int, memoryview]]


def read_matfile(data: bytes) -> Struct:
    """The variables of a .mat file."""
    if not (order := _BYTE_ORDERS.get(data[124:_HEADER_BYTES])):
        raise DcpError(
            "not a .mat file of version 5 to 7; write one with save('case.mat', 'mpc', '-v7')"
        )
    try:
        return _Reader(order).variables(memoryview(data)[_HEADER_BYTES:])
    except DcpError:
        raise
    except (ValueError, LookupError, StopIteration, struct.error, zlib.error) as error:
        raise DcpError("the .mat file is damaged or cut short") from error


class _Reader:
    def __init__(self, order: str) -> None:
        self._order = order
        self._unpacked, self._cells_left, self._texts_left = 0, MAX_CELLS, MAX_ROWS

    def variables(self, data: memoryview) -> Struct:
        variables = {}
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                kind, body = next(self._elements(self._inflate(body)))
            name, value = self._array(kind, body, depth=0)
            variables[name] = value
        return variables

    def _inflate(self, body: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        data = stream.decompress(body, MAX_BYTES - self._unpacked + 1)
        self._unpacked += len(data)
        check_unpacked("its compressed data", self._unpacked, MAX_BYTES)
        if not stream.eof:
            raise ValueError("the compressed data has no end")
        return memoryview(data)

    def _elements(self, data: memoryview) -> Elements:
        position = 0
        while position < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, position)
            if kind >> 16:  # up to four bytes share eight with their tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, position + 4, position + 8
            else:
                start = position + 8
                end = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(end, len(data)):
                raise ValueError("an element passes the end of its container")
            yield kind, data[start : start + size]
            position = end

    def _numbers(self, parts: Elements) -> np.ndarray:
        kind, body = next(parts)
        return np.frombuffer(body, self._order + _NUMBERS[kind])

    def _array(self, kind: int, body: memoryview, depth: int) -> tuple[str, Value]:
        if kind != _MATRIX:
            raise ValueError("an array was expected")
        if not body:
            return "", Matrix.of(np.zeros((0, 0)))
        parts = self._elements(body)
        (flags,) = struct.unpack_from(f"{self._order}I", next(parts)[1])
        array_class = flags & 0xFF
        if array_class == _OBJECT_HANDLE:  # the one class without dimensions
            return _name(next(parts)[1]), Opaque("an object")
        shape = np.frombuffer(next(parts)[1], f"{self._order}u4")[:MAX_DEPTH].tolist()
        name, size = _name(next(parts)[1]), math.prod(shape)
        if array_class in _NUMERIC and len(shape) == 2:
            return name, self._matrix(parts, shape, bool(flags & _COMPLEX_FLAG))
        texts: tuple[str, ...] = ()
        if array_class == _CHAR and size and self._may_hold_names(shape, shape[0]):
            letters = self._letters(parts)
            if size == shape[1] < 100:
                return name, letters[:size]
            texts = tuple(letters[k :: shape[0]] for k in range(shape[0]))
        if array_class == _CELL and size and depth < MAX_DEPTH:
            count = size if shape[0] == 1 else shape[0]
            cells = islice(parts, count if self._may_hold_names(shape, count) else 0)
            values = (self._array(*cell, MAX_DEPTH)[1] for cell in cells)
            texts = tuple(x if isinstance(x, str) else "" for x in values)
        if array_class == _STRUCT and size == 1 and depth < MAX_DEPTH:
            return name, self._struct(parts, depth)
        return name, Opaque(_KINDS.get(array_class, "an object"), size == 0, texts)

    def _may_hold_names(self, shape: list[int], count: int) -> bool:
        """Text is read only as far as a case's buses, generators and branches could need."""
        self._texts_left -= count * (count > 1)
        return len(shape) == 2 and (count == 1 or self._texts_left >= 0)

    def _letters(self, parts: Elements) -> str:
        kind, body = next(parts)
        width = int(_NUMBERS[kind][1])
        order = "le" if self._order == "<" else "be"
        return bytes(body).decode(f"utf-{8 * width}-{order}" if width > 1 else "utf-8", "replace")

    def _matrix(self, parts: Elements, shape: list[int], is_complex: bool) -> Value:
        real = self._numbers(parts).reshape(shape, order="F")
        self._cells_left -= real.size
        if self._cells_left < 0:
            raise DcpError(f"holds more than the limit of {MAX_CELLS:,} cells")
        if is_complex and self._numbers(parts).any():
            return Opaque("complex numbers")
        return Matrix.of(real.astype(float))

    def _struct(self, parts: Elements, depth: int) -> Struct:
        (length,) = struct.unpack_from(f"{self._order}I", next(parts)[1])
        names = next(parts)[1]
        fields = [_name(names[k : k + length]) for k in range(0, len(names), max(length, 1))]
        values = [self._array(kind, body, depth + 1)[1] for kind, body in parts]
        return dict(zip(fields, values, strict=True))


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("ascii")

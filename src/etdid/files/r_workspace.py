"""Parse an R file that holds objects which rdata does not know, such as those in a fitted glm.

Such objects are never the panel. But the file gives no length by which to pass over them, so each
is read to its end and becomes NULL. This module needs the optional rdata package, and is imported
only after rdata's own parser has failed.
"""

import bz2
import gzip
import lzma
import re
import sys
from typing import Any

from rdata.parser import RData, RObject, RObjectInfo, RObjectType
from rdata.parser._xdr import ParserXDR

# R compresses its files itself. These are the decompressors, by the file's first two bytes.
_DECOMPRESSORS = {b"\x1f\x8b": gzip.decompress, b"BZ": bz2.decompress, b"\xfd7": lzma.decompress}
# The start of a file in R's default binary format, XDR. Only a workspace has the first line.
_XDR_HEADER = re.compile(rb"(RDX[23]\n)?X\n")
# Each object of a workspace is nested in the one before, so the parser recurses deeply.
_RECURSION_LIMIT = 10_000

# An object starts with an integer of flags. Its low byte is the object's type, and one bit says
# whether attributes follow the object.
_TYPE_BITS = 0xFF
_HAS_ATTRIBUTES = 1 << 9

# R's numbers for the types of object that are skipped.
_BYTECODE = 21
_WEAK_REFERENCE = 23
_RAW = 24
_NAMED_ENVIRONMENTS = (247, 248, 249)  # persistent, of a package, of a namespace
_BASE_NAMESPACE = 250
_UNBOUND = 252
_SKIPPED = (_BYTECODE, _WEAK_REFERENCE, _RAW, *_NAMED_ENVIRONMENTS, _BASE_NAMESPACE, _UNBOUND)

# R's numbers for the constants inside bytecode that are laid out in their own way: the links of a
# call or of its arguments, and a constant that occurs several times, which is stored only once.
_CALLS = (2, 6)
_CALLS_WITH_ATTRIBUTES = (239, 240)
_REPEAT = 243
_FIRST_OF_REPEATS = 244


def parse_workspace(data: bytes, expanders: Any) -> RData:
    """Return rdata's tree for a file in R's default format, with NULL for each skipped object.

    `expanders` maps the name of each compact form of a vector (ALTREP) to the function that
    expands it.
    """
    if decompress := _DECOMPRESSORS.get(data[:2]):
        data = decompress(data)
    header = _XDR_HEADER.match(data)
    if not header:
        raise NotImplementedError("it is not in R's default format")
    body = memoryview(data)[header.end() :]
    parser = _SkippingRParser(body, expand_altrep=True, altrep_constructor_dict=expanders)
    previous_limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(previous_limit, _RECURSION_LIMIT))
    try:
        parsed = parser.parse_all()
    finally:
        sys.setrecursionlimit(previous_limit)
    parser.check_complete()
    return parsed


class _SkippingRParser(ParserXDR):
    """rdata's parser, extended to read past the types of object in `_SKIPPED`.

    Its methods pass along rdata's list of `references`, and add to it. That holds the objects read
    so far to which a later one may refer by position, so skipped ones must be counted in it too.
    """

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> RObject:
        """Read the next object and return it, or NULL if its type is skipped.

        The last two arguments serve rdata's own reading of bytecode, which is never reached.
        """
        references = [] if reference_list is None else reference_list
        start = self.file.tell()
        flags = self.parse_int()
        object_type = flags & _TYPE_BITS
        if object_type not in _SKIPPED:
            self.file.seek(start)
            return super().parse_R_object(references)

        if object_type == _RAW:
            n_bytes = self.parse_int()
            self.parse_string(n_bytes)
        elif object_type == _BYTECODE:
            self.parse_int()  # the size of its table of repeated constants
            self._skip_bytecode(references)
        elif object_type in _NAMED_ENVIRONMENTS:
            self.parse_int()  # a zero that precedes the name
            n_strings = self.parse_int()
            for _ in range(n_strings):
                self.parse_R_object(references)

        null_info = RObjectInfo(
            RObjectType.NILVALUE, object=False, attributes=False, tag=False, gp=0, reference=0
        )
        null = RObject(null_info, value=None, attributes=None)
        if object_type in (_WEAK_REFERENCE, *_NAMED_ENVIRONMENTS):
            references.append(null)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return null

    def _skip_bytecode(self, references: list[RObject]) -> None:
        self.parse_R_object(references)
        n_constants = self.parse_int()
        for _ in range(n_constants):
            constant_type = self.parse_int()
            if constant_type == _BYTECODE:
                self._skip_bytecode(references)
            else:
                self._skip_constant(constant_type, references)

    def _skip_constant(self, constant_type: int, references: list[RObject]) -> None:
        if constant_type in (_REPEAT, _FIRST_OF_REPEATS):
            self.parse_int()  # its position in the table of repeated constants
            if constant_type == _REPEAT:
                return
            constant_type = self.parse_int()
        if constant_type in _CALLS_WITH_ATTRIBUTES:
            self.parse_R_object(references)
        self.parse_R_object(references)  # a call's tag, or the whole of any other constant
        if constant_type in (*_CALLS, *_CALLS_WITH_ATTRIBUTES):
            self._skip_constant(self.parse_int(), references)  # the call's first element
            self._skip_constant(self.parse_int(), references)  # the rest of the call

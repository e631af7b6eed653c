"""Reading a file's bytes, and taking them out of zip, tar, gzip, bzip2 or xz."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath

from jaxrm._files import limits
from jaxrm._files.cells import listing, quote
from jaxrm._files.questions import Question, Unclear

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
# A compound file (so is an xlsx workbook with a password), or a bare stream of cells.
XLS = (b"\xd0\xcf\x11\xe0", b"\x09\x08\x08\x00", b"\x09\x08\x10\x00", b"\x09\x04\x06\x00")
SAVE_AGAIN = "Save it as CSV or xlsx."

_COMPRESSORS = (
    (rb"\x1f\x8b", "gzip", gzip.open),
    (rb"BZh\d1AY&SY", "bzip2", bz2.open),
    (rb"\xfd7zXZ\x00", "xz", lzma.open),
)
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml", "Index/Document.iwa"}
_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".gz", ".zip"}
_MOST_LAYERS = 4


class Refusal(ValueError):
    """Our own message, which `decoding` lets through."""


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Report a decoder's failure. On damaged bytes they raise nearly every built-in error."""
    try:
        yield
    except (Refusal, Unclear, KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise Refusal(f"The file is not {what}, or is damaged ({cause}). {SAVE_AGAIN}") from error


def read_bytes(path: str | os.PathLike[str], max_bytes: int) -> bytes:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size until it is read.
            data = b"" if size > max_bytes else file.read((size or max_bytes) + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {os.fspath(path)!r}: {error.strerror}.") from error
    if max(size, len(data)) > max_bytes:
        raise limits.too_large("The file", max_bytes, "bytes")
    return data


def unpacked(data: bytes, choice: str | None, max_bytes: int) -> tuple[bytes, str | None]:
    """The innermost file, and `choice` unless it was used to pick a member of an archive."""
    for _ in range(_MOST_LAYERS):
        if data.startswith(ZIP):
            with decoding("a zip archive or an xlsx workbook"):
                archive = zipfile.ZipFile(io.BytesIO(data))
                if _WORKBOOK_PARTS & set(archive.namelist()):
                    return data, choice
                name, choice = _member([n for n in archive.namelist() if n[-1:] != "/"], choice)
                if archive.getinfo(name).flag_bits & 1:
                    raise Refusal("The zip archive has a password. Unpack it first.")
                data = archive.open(name).read(max_bytes + 1)
        elif data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:100]:
            with decoding("a tar archive"), tarfile.open(fileobj=io.BytesIO(data)) as tape:
                name, choice = _member([each.name for each in tape if each.isfile()], choice)
                data = (tape.extractfile(name) or io.BytesIO()).read(max_bytes + 1)
        elif found := [each for each in _COMPRESSORS if re.match(each[0], data)]:
            _, kind, opener = found[0]
            with decoding(f"a whole {kind} archive"), opener(io.BytesIO(data)) as file:
                data = file.read(max_bytes + 1)
        else:
            return data, choice
        if len(data) > max_bytes:
            raise limits.too_large("The unpacked file", max_bytes, "bytes")
    raise ValueError("The file is an archive within archives. Unpack it first.")


def _member(names: list[str], choice: str | None) -> tuple[str, str | None]:
    """The one table among the files, without those that macOS, Windows and Office add."""
    paths = {name: PurePosixPath(name.replace("\\", "/").casefold()) for name in names}
    own = [
        name
        for name, path in paths.items()
        if "__macosx" not in path.parts
        and not path.name.startswith((".", "~$", "thumbs.db", "desktop.ini"))
    ]
    wanted = str(choice).casefold()
    chosen = [name for name in own if wanted in (str(paths[name]), paths[name].name)]
    if choice is not None and len(chosen) == 1:
        return chosen[0], None
    tables = [name for name in own if paths[name].suffix in _TABLE_SUFFIXES] or own
    if not tables:
        raise Refusal("The archive holds no file.")
    if len(tables) > 1:
        doubt = f"The archive holds several files: {listing(map(repr, tables))}."
        doubt += f" None is {quote(choice)}." if choice else ""
        raise Unclear([Question(doubt, tuple({"sheet": name} for name in tables[:12]))])
    return tables[0], choice

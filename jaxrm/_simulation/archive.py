"""The container of results and checkpoints: a zip of one JSON header and some .npy arrays."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxrm._core import writing
from jaxrm._core.type_aliases import Json

_HEADER = "header.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError)


class DamagedError(ValueError):
    def __str__(self) -> str:
        return "{} is truncated or damaged, or is not a jaxrm {} file".format(*self.args)


def write(path: Path, kind: str, version: int, header: Json, arrays: dict[str, np.ndarray]) -> None:
    header = {"format": f"jaxrm {kind}", "version": version} | header
    with writing.atomically(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=2))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(
    path: Path, newest: Mapping[str, int], *, arrays: bool = True
) -> tuple[Json, dict[str, np.ndarray]]:
    """The header and the arrays. The zip's checksums catch damage anywhere in them.

    `newest` holds the kinds of file that are wanted, and the newest version of each.
    """
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                known = {f"jaxrm {kind}": each for kind, each in newest.items()}[header["format"]]
                if header["version"] <= known:
                    names = [x for x in archive.namelist() if arrays and x.endswith(".npy")]
                    return header, {name[:-4]: _read_array(archive, name) for name in names}
        except (*_DAMAGE, TypeError):
            raise DamagedError(path, next(iter(newest))) from None
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than this jaxrm reads "
        f"({known}); upgrade jaxrm"
    )


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # the checksum is tested only at the end
            raise ValueError
        return array

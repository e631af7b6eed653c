"""The container of results and checkpoints: a zip of one JSON header and some .npy arrays."""

import json
import zipfile
import zlib
from pathlib import Path

import numpy as np

from jaxrm._core import writing
from jaxrm._core.untyped import Json

_HEADER = "header.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError)


def write(path: Path, kind: str, version: int, header: Json, arrays: dict[str, np.ndarray]) -> None:
    header = {"format": f"jaxrm {kind}", "version": version} | header
    with writing.atomically(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=2))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: Path, kind: str, newest: int) -> tuple[Json, dict[str, np.ndarray]]:
    """The header and the arrays. The zip's checksums catch damage anywhere in them."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                if header["format"] != f"jaxrm {kind}":
                    raise KeyError(kind)
                if header["version"] <= newest:
                    names = [name for name in archive.namelist() if name.endswith(".npy")]
                    return header, {name[:-4]: _read_array(archive, name) for name in names}
        except (*_DAMAGE, TypeError):
            raise damaged(path, kind) from None
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than this jaxrm reads "
        f"({newest}); upgrade jaxrm"
    )


def damaged(path: Path, kind: str) -> ValueError:
    return ValueError(f"{path} is truncated or damaged, or is not a jaxrm {kind} file")


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # the checksum is tested only at the end
            raise ValueError
        return array

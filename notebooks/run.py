"""Execute the notebooks and store their outputs, or with --quick only check that they run."""

import argparse
import base64
import functools
import io
import os
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent
# Importing numpyro makes tqdm ask for ipywidgets, which no notebook needs.
_WARNING = re.compile(r"^.*\w(?<!Tqdm)Warning: .*$", re.MULTILINE)


def execute(path: Path, *, quick: bool) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    settings = {
        "JAXRM_QUICK": "1" if quick else "0",
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",  # any other stores no pictures
    }
    config = Config(KernelManager={"transport_encryption": "auto"})  # or the kernel complains
    client = NotebookClient(notebook, record_timing=False, coalesce_streams=True, config=config)
    return client.execute(cwd=str(FOLDER), env=os.environ | settings)


def warnings_in(notebook: nbformat.NotebookNode) -> list[str]:
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return [line for each in outputs if _is_stderr(each) for line in _WARNING.findall(each.text)]


def store(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Write the notebook without its progress bars, and with small pictures."""
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not _is_stderr(output)]
            for output in cell.outputs:
                if "image/png" in output.get("data", ()):
                    output.data["image/png"] = _with_palette(output.data["image/png"])
    nbformat.write(notebook, path)


def _is_stderr(output: nbformat.NotebookNode) -> bool:
    return output.get("name") == "stderr"


def _with_palette(png: str) -> str:
    picture, small = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
        small, "png", optimize=True
    )
    return base64.b64encode(small.getvalue()).decode()


def run(path: Path, *, quick: bool) -> bool:
    start = time.monotonic()
    try:
        notebook = execute(path, quick=quick)
        faults = warnings_in(notebook)
    except CellExecutionError as error:
        faults = [str(error)]
    if faults:
        print(f"{path.name} failed:", *faults, sep="\n", file=sys.stderr)
        return False
    if not quick:
        store(notebook, path)
    print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="a notebook's file or number (default: all)")
    add("--quick", action="store_true", help="run at a reduced size, and store nothing")
    arguments = parser.parse_args()

    notebooks = sorted(FOLDER.glob("*.ipynb"))
    chosen = [] if arguments.names else notebooks
    for name in arguments.names:
        found = [path for path in notebooks if path.name.startswith(Path(name).name)]
        if not found:
            parser.error(f"no notebook {name!r}; there are {', '.join(p.name for p in notebooks)}")
        chosen += found

    # Compiling keeps one core busy, so a check can run two notebooks at once.
    with ThreadPoolExecutor(2 if arguments.quick else 1) as pool:
        passed = list(pool.map(functools.partial(run, quick=arguments.quick), chosen))
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())

"""Execute the notebooks that are named, and fail on the first error."""

import argparse
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

#: Each notebook takes about a minute, so a cell that takes ten has hung.
CELL_TIMEOUT = 600


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="+", type=Path)
    parser.add_argument("--store", action="store_true", help="keep the new outputs in the files")
    arguments = parser.parse_args()
    for path in arguments.notebooks:
        notebook, began = nbformat.read(path, as_version=4), time.perf_counter()
        # Timestamps and streams cut at random places would only make noise in a diff.
        client = NotebookClient(
            notebook, timeout=CELL_TIMEOUT, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=path.parent)
        if arguments.store:
            for cell in notebook.cells:
                cell.metadata.pop("execution", None)
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()

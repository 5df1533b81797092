"""Run every notebook. With `full`, store each with its output; otherwise run at a small size and store nothing."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FULL = sys.argv[1:] == ["full"]


def run(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": path.parent}}).execute()
    if FULL:
        nbformat.write(notebook, path)
    print(path.name, flush=True)


if __name__ == "__main__":
    os.environ["BDQ_NOTEBOOK_SIZE"] = "full" if FULL else "small"
    with ProcessPoolExecutor(1 if FULL else 2) as pool:  # what is stored has timings, so it runs alone
        list(pool.map(run, sorted(Path(__file__).parent.glob("*.ipynb"), reverse=True)))

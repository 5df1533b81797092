"""Run every notebook. With `full`, store each with its output; otherwise run at a small size and store nothing."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

full = sys.argv[1:] == ["full"]
os.environ["BDQ_NOTEBOOK_SIZE"] = "full" if full else "small"
for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": path.parent}}).execute()
    if full:
        nbformat.write(notebook, path)

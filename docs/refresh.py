"""Run the notebooks and keep their outputs, and redraw the manual's pictures from its own code.

Name notebooks or pages to refresh only those. All of them take about a quarter of an hour.
"""

import base64
import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs/images"
# Each page with pictures, and the pages whose code it continues.
PAGES = {
    "tutorial-design": [],
    "tutorial-sweep": [],
    "tutorial-store": [],
    "tutorial-control": [],
    "bodies": ["../README"],
}
# The README shows the last picture of these notebooks.
SHOWN = {"log_to_report": "fit.png", "grow_fins": "fins.png"}


def small(png):
    """A plot needs few colours, and takes a third of the room with them."""
    picture = Image.open(io.BytesIO(png)).convert("RGB").quantize(128, dither=Image.Dither.NONE)
    picture.save(smaller := io.BytesIO(), "PNG", optimize=True)
    return smaller.getvalue()


def refresh_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    folder = {"metadata": {"path": str(path.parent)}}
    options = {"record_timing": False, "coalesce_streams": True, "timeout": 1800}
    nbclient.NotebookClient(notebook, resources=folder, **options).execute()
    for output in (own for cell in notebook.cells for own in cell.get("outputs", ())):
        if output.get("name") == "stderr":
            sys.exit(f"{path.name} warns: {output.text}")
        if "image/png" in output.get("data", ()):
            png = small(base64.b64decode(output.data["image/png"]))
            output.data["image/png"] = base64.b64encode(png).decode()
            if path.stem in SHOWN:
                (IMAGES / SHOWN[path.stem]).write_bytes(png)
    nbformat.write(notebook, path)


def refresh_page(name):
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in [*PAGES[name], name]:
            text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
            for block in re.findall(r"(?s)```python\n(.*?)```", text):
                exec(block, names)
        for picture in Path().glob("*.png"):
            (IMAGES / picture.name).write_bytes(small(picture.read_bytes()))


if __name__ == "__main__":
    notebooks = {path.stem: path for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
    for name in sys.argv[1:] or [*notebooks, *PAGES]:
        print(name, flush=True)
        refresh_page(name) if name in PAGES else refresh_notebook(notebooks[name])

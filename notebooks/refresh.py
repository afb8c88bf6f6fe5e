"""Run the notebooks, and store them with their outputs: `make notebooks`, or `python notebooks/refresh.py FILE...`."""

import base64
import io
import json
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parent
WIDEST_FIGURE = 900  # pixels
_COLOURS = 128
_WIDGET = "application/vnd.jupyter.widget-view+json"
_RICH = '<pre style="white-space:pre;'  # how Rich's console begins, which shows the progress
# An absolute path, as it stands in JSON. The closing tags of HTML and the paths of URLs are not.
_PATH = re.compile(r"(?<![\w<:/.])/(?:home|Users|root|tmp|var|private|opt|usr|mnt|work)/[\w./-]*|\b[A-Z]:\\\\\w+")


def execute(path: Path, scratch: Path) -> nbformat.NotebookNode:
    """Run a notebook from top to bottom with this very interpreter, whichever kernels the user has installed.

    Args:
        path: The notebook, which is not changed.
        scratch: An empty folder, in which it runs and keeps its temporary files.

    Returns:
        The notebook with new outputs, tidied for keeping.
    """
    kernel = scratch / "kernels" / "this"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": command, "display_name": "this", "language": "python"}))
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment |= {"TMPDIR": str(scratch), "IPYTHONDIR": str(scratch / "ipython")}

    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, kernel_name="this", timeout=1200, resources={"metadata": {"path": scratch}})
    client.km = client.create_kernel_manager()
    client.km.kernel_spec_manager.kernel_dirs = [str(kernel.parent)]
    client.execute(env=environment)
    return tidied(notebook, scratch)


def tidied(notebook: nbformat.NotebookNode, scratch: Path) -> nbformat.NotebookNode:
    """Return a notebook that ran in `scratch` with small figures, and without progress, times or temporary folders."""
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec, "language_info": {"name": "python"}}
    for cell in notebook.cells:
        cell.metadata = {}
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not _is_progress(output)]
            for output in cell.outputs:
                if "image/png" in output.get("data", ()):
                    output.data["image/png"] = _smaller(output.data["image/png"])
    temporary = re.escape(json.dumps(f"{scratch}{os.sep}")[1:-1]) + r"(tmp\w+(/|\\\\))?"
    return nbformat.reads(re.sub(temporary, "", nbformat.writes(notebook)), as_version=4)


def _is_progress(output: nbformat.NotebookNode) -> bool:
    """Standard error also has the warnings, with the files that raised them. A result shows its own again."""
    shown = output.get("data", {})
    return output.get("name") == "stderr" or _WIDGET in shown or shown.get("text/html", "").startswith(_RICH)


def _smaller(png: str) -> str:
    """A figure in base 64, narrowed and with a palette."""
    image, buffer = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.thumbnail((WIDEST_FIGURE, image.height), Image.Resampling.LANCZOS)
    image.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def machine_paths(notebook: nbformat.NotebookNode) -> list[str]:
    """Return the absolute paths that a notebook's text holds."""
    return _PATH.findall(re.sub(r'"image/png": "[^"]*"|\\n', " ", json.dumps(notebook)))


def main(paths: list[Path]) -> None:
    """Run each notebook, and replace it if it ran to its end and shows no path of this machine."""
    for path in paths:
        with tempfile.TemporaryDirectory() as scratch:
            notebook = execute(path, Path(scratch))
        if found := machine_paths(notebook):
            sys.exit(f"error: {path.name} shows the path {found[0]}; change the cell that prints it")
        nbformat.write(notebook, path)
        print(f"{path.name}: {path.stat().st_size // 1000} kB", flush=True)


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb")))

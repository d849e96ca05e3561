"""Quarto pipes each notebook through this filter, which prepares its cells for a page. It changes no file."""

import json
import sys

WIDGET = "application/vnd.jupyter.widget-view+json"
STILL = "*A still picture. Run this notebook in Jupyter to get its controls.*"


def without_scripts(data: dict) -> dict:
    """An output's data. For a widget, or for HTML, Quarto would load scripts that the page has no use for."""
    if WIDGET in data:  # its picture is a later output of the same cell
        return {"text/markdown": [STILL]}
    if "text/html" in data:
        return {"text/markdown": ["```{=html}\n", *data["text/html"], "\n```\n"]}
    return data


def for_the_page(cell: dict) -> dict:
    """A cell as the site shows it."""
    if cell["cell_type"] != "code":
        return cell

    # The reference is written by code. As prose, its names get into the table of contents.
    displays = [output for output in cell["outputs"] if "data" in output]
    if displays and "text/markdown" in displays[0]["data"] and len(cell["outputs"]) == 1:
        return {"cell_type": "markdown", "metadata": {}, "source": displays[0]["data"]["text/markdown"]}

    for output in displays:
        output["data"] = without_scripts(output["data"])
    # Quarto would take nbdev's directives for options of its own.
    cell["source"] = [line for line in cell["source"] if not line.startswith("#|")]
    return cell


notebook = json.load(sys.stdin.buffer)
cells = [for_the_page(cell) for cell in notebook["cells"]]
notebook["cells"] = [cell for cell in cells if cell["source"]]
json.dump(notebook, sys.stdout)

"""What a notebook shows of meshes, controls, runs and draws: tables and pictures, as HTML."""

import base64
import io
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from matplotlib.figure import Figure
from PIL import Image

from nncontrol._problem.problem import Problem
from nncontrol._problem.solution import Solution
from nncontrol._problem.transfer import without_trace
from nncontrol.controls import Control, shapes_of
from nncontrol.report._draw_mesh import mesh_figure
from nncontrol.report._laws import learned_laws
from nncontrol.report._layout import as_text
from nncontrol.report._posterior import Sampled, posterior_files
from nncontrol.report._solution import control_figures

# Of cells or values. A notebook shows things unasked, so nobody should have to wait for it.
_MOST_DRAWN = 100_000
_TOO_LARGE = "<p>It is too large for a quick picture. <code>nncontrol.report</code> draws it.</p>"


def as_html(rows: Sequence[Sequence[Any]] = (), notes: Iterable[str] = ()) -> str:
    """A table whose first row has the headings, and paragraphs."""
    lines = (
        "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * len(rows)], rows, strict=False)
    )
    table = "".join(f"<tr>{line}</tr>" for line in lines)
    text = f"<table>{table}</table>" * bool(rows) + "".join(f"<p>{escape(n)}</p>" for n in notes)
    # These classes keep MathJax from taking users' names for formulas.
    return f'<div class="tex2jax_ignore mathjax_ignore">{text}</div>'


def mesh_html(mesh: Any) -> str:
    ends = zip("xyz", mesh.points.min(axis=0), mesh.points.max(axis=0), strict=False)
    extent = ", ".join(f"{low + 0:.6g} ≤ {x} ≤ {high + 0:.6g}" for x, low, high in ends)
    row = f"{len(mesh.cells):,} ({mesh.cell_name})", f"{len(mesh.points):,}", extent
    table = as_html([("cells", "points", "extent"), row])
    if len(mesh.cells) > _MOST_DRAWN:
        return table + _TOO_LARGE
    return table + _pictures({"mesh": mesh_figure(mesh.to_meshio())})


def control_html(control: Control) -> str:
    """A control knows no problem, so a law is drawn only over its samples."""
    moved = {shape.mesh: shape for shape in shapes_of(control).values()}

    def on_shape(space: Any) -> Any:
        shape = moved.get(getattr(space, "mesh", None))
        return space if shape is None else space.on(shape.moved_mesh())

    problem = SimpleNamespace(control=control, layer=control.layer)
    return _unknowns(SimpleNamespace(problem=problem, on_shape=on_shape), solve=False)


def problem_html(problem: Problem, solve: bool) -> str:
    """Its unknowns. With `solve`, a law is drawn over the operands that the state has."""
    return _unknowns(Solution(problem), solve)


def posterior_html(controls: dict[str, Sampled]) -> str:
    """The pictures that `Draws.write` writes."""
    if any(control.summary["mean"].numel() > _MOST_DRAWN for control in controls.values()):
        return _TOO_LARGE
    with tempfile.TemporaryDirectory() as folder:
        files = {Path(folder, name): write for name, write in posterior_files(controls).items()}
        pictures = [path for path in files if path.suffix == ".png"]
        for path in pictures:
            files[path](path)
        return "".join(_image(path.stem, path.read_bytes()) for path in pictures)


def _unknowns(solution: Any, solve: bool) -> str:
    control = solution.problem.control
    with without_trace(solution.problem), torch.no_grad():
        parts, listed = control.unknowns(), control.listed_parts()
        found, true = control.listed_values(listed), control.listed_values(listed, true=True)
        rows, size = [["unknown", "kind", "value", *["true"] * bool(true)]], 0
        for name, part in parts.items():
            kind, entries = type(part).__name__, part.entries(value := part.value())
            size = max(size, (value if part.times is None else value[0]).numel())
            for label in listed.get(name, ()):
                known = [f"{true[label]:.6g}"] if label in true else []
                rows.append([label, kind, f"{found[label]:.6g}", *known])
            if name not in listed:
                span = " from {:.4g} to {:.4g}".format(*entries.aminmax()) if len(entries) else ""
                rows.append([name, kind, f"{len(entries):,} numbers{span}"])
        if size > _MOST_DRAWN:
            return as_html(rows) + _TOO_LARGE
        figures = control_figures(solution, {}, learned_laws(solution.problem, solve), {})
        return as_html(rows) + _pictures(figures)


def _pictures(figures: Mapping[str, Figure]) -> str:
    text = ""
    for name, figure in figures.items():
        as_text(figure).savefig(png := io.BytesIO(), format="png", dpi="figure")
        text += _image(name, png.getvalue())
    return text


def _image(name: str, png: bytes) -> str:
    """At two thirds of its pixels, which suits the text around it."""
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    width = Image.open(io.BytesIO(png)).width * 2 // 3
    return f'<div><img alt="{escape(name)}" width="{width}" src="{source}"></div>'

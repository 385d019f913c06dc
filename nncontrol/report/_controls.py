"""A problem's unknowns, as figures and as files."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from nncontrol._core.errors import UnsupportedError
from nncontrol._core.names import claim
from nncontrol._problem.solution import Solution
from nncontrol.controls import DensityControl, ModuleControl, ShapeControl
from nncontrol.report._draw import field_figure
from nncontrol.report._draw_law import law_figure
from nncontrol.report._draw_mesh import shape_figure
from nncontrol.report._draw_space import figure_of, panels_of, view_of, with_truth
from nncontrol.report._folder import STANDARD_FIGURES, Writers, file_names
from nncontrol.report._laws import LearnedLaw
from nncontrol.report._lines import amplitude_figure, line_figure, table_figure
from nncontrol.report._paraview import series, with_error, write_vtu
from nncontrol.strategies import HELD_OUT, SCALARS

# A picture cannot share its tag with one of TensorBoard's scalars either.
_TAKEN = {*STANDARD_FIGURES, *SCALARS, *HELD_OUT, "control_mse", "mesh_quality"}


def control_figures(
    solution: Solution, deviations: Mapping[str, Tensor], laws: Mapping[str, LearnedLaw]
) -> dict[str, Figure]:
    """Each unknown field, array or law beside its truth if known, and its standard deviation."""
    problem, figures = solution.problem, dict[str, Figure]()
    parts, listed = problem.control.unknowns(), problem.control.listed_parts()
    taken = _TAKEN | set(parts)
    for name, part in parts.items():
        value = part.value().detach().cpu()
        key = claim(f"control_{name}", taken) if name in _TAKEN else name
        if isinstance(part, ModuleControl):
            figures |= {key: law_figure(name, laws[name])} if name in laws else {}
        elif isinstance(part, ShapeControl):
            figures[key] = shape_figure(name, part)
        elif (support := part.support) is not None and support.has_cells():
            space, pick = view_of(support)
            if (space := solution.on_shape(space)) is None:
                continue
            figures[key] = figure_of(space, name, pick(value), pick(part.truth), part.times)
            if name in deviations:
                spread = space, f"standard deviation of {name}", pick(deviations[name])
                figures[claim(f"{name}_std", taken)] = (
                    field_figure(panels_of(space, name, pick(value)) | panels_of(*spread))
                    if part.times is None
                    else figure_of(*spread, times=part.times)
                )
        elif part.times is not None and support is None:
            figures[key] = amplitude_figure(name, part)
        elif name not in listed and value.squeeze().ndim > 1:
            arrays = with_truth(name, value, part.truth)
            tables = {title: x.cpu().squeeze().flatten(1).numpy() for title, x in arrays.items()}
            rest = "second index" if value.squeeze().ndim == 2 else "other indices"
            figures[key] = table_figure(tables, (rest, "first index"))
        elif name not in listed or (value.ndim == 1 and len(value) > 2 and not part.names):
            times, value = getattr(problem.layer, "times", ()), value.reshape(-1)
            x, label = (times, "t") if len(times) == len(value) else (range(len(value)), "entry")
            curves = {} if part.truth is None else {"true": (x, part.truth.reshape(-1))}
            figures[key] = line_figure(curves | {"recovered": (x, value)}, label, name)
    return figures


def control_files(solution: Solution, deviations: Mapping[str, Tensor]) -> Writers:
    parts, writers = solution.problem.control.unknowns(), dict[str, Any]()
    files = file_names(parts, reserved=["state"])
    for name, part in parts.items():
        if (support := part.support) is not None and support.has_cells():
            fields = with_error(name, part.value().detach(), part.truth)
            fields |= {f"{name}_std": deviations[name]} if name in deviations else {}
            writers |= series(files[name], solution.on_shape(support.space), fields, part.times)
        elif isinstance(part, ShapeControl):
            mesh = part.moved_mesh().to_meshio()
            mesh.point_data["displacement"] = mesh.points - part.mesh.points
            writers[f"paraview/{files[name]}.vtu"] = partial(write_vtu, mesh=mesh)
        if isinstance(part, DensityControl):
            with suppress(UnsupportedError):
                if len((solid := part.solid()).points):
                    file = claim(f"{files[name]}_solid", set(files.values()))
                    writers[f"paraview/{file}.vtu"] = partial(write_vtu, mesh=solid)
    return writers

"""What a run leaves to look at: TensorBoard pictures, figures, ParaView files and a summary."""

from nncontrol.report._callback import Report
from nncontrol.report._draw import field_figure
from nncontrol.report._draw_mesh import mesh_figure
from nncontrol.report._lines import line_figure

# isort: split
# For the other packages of nncontrol. They are not public.
# ruff: noqa: F401
from nncontrol.report._files import (
    HISTORY_FILE,
    RESIDUALS_FILE,
    SUMMARY_FILE,
    VALUES_FILE,
    clear_results,
    file_names,
    write_results,
    write_vtu,
)
from nncontrol.report._laws import learned_laws
from nncontrol.report._notebook import (
    as_html,
    control_html,
    mesh_html,
    posterior_html,
    problem_html,
)
from nncontrol.report._posterior import Sampled, posterior_files
from nncontrol.report._window import seen_boxes

__all__ = ["Report", "field_figure", "line_figure", "mesh_figure"]

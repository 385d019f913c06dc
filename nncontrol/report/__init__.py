"""What a run leaves to look at: TensorBoard pictures, figures, ParaView files and a summary."""

from nncontrol.report._callback import Report
from nncontrol.report._draw import field_figure
from nncontrol.report._draw_mesh import mesh_figure
from nncontrol.report._lines import line_figure

# isort: split
# For the other packages of nncontrol. They are not public.
from nncontrol.report._folder import HISTORY_FILE as HISTORY_FILE
from nncontrol.report._folder import RESIDUALS_FILE as RESIDUALS_FILE
from nncontrol.report._folder import SUMMARY_FILE as SUMMARY_FILE
from nncontrol.report._folder import VALUES_FILE as VALUES_FILE
from nncontrol.report._folder import clear_results as clear_results
from nncontrol.report._folder import write_results as write_results
from nncontrol.report._laws import learned_laws as learned_laws
from nncontrol.report._paraview import write_vtu as write_vtu
from nncontrol.report._posterior import Sampled as Sampled
from nncontrol.report._posterior import posterior_files as posterior_files

__all__ = ["Report", "field_figure", "line_figure", "mesh_figure"]

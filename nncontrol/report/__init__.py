"""What a run leaves to look at: TensorBoard pictures, figures, ParaView files and a summary."""

from nncontrol.report._callback import Report
from nncontrol.report._draw import field_figure
from nncontrol.report._draw_mesh import mesh_figure
from nncontrol.report._lines import line_figure

# isort: split
# For the other packages of nncontrol. They are not public.
from nncontrol.report._folder import clear_results as clear_results
from nncontrol.report._paraview import write_vtu as write_vtu
from nncontrol.report._posterior import Sampled as Sampled
from nncontrol.report._posterior import draw_posterior as draw_posterior
from nncontrol.report._readings import RESIDUALS_FILE as RESIDUALS_FILE
from nncontrol.report._summary import HISTORY_FILE as HISTORY_FILE
from nncontrol.report._summary import SUMMARY_FILE as SUMMARY_FILE
from nncontrol.report._summary import VALUES_FILE as VALUES_FILE

__all__ = ["Report", "field_figure", "line_figure", "mesh_figure"]

"""What a run leaves to look at: TensorBoard pictures, figures, ParaView files and a summary."""

from nncontrol.report._callback import Report
from nncontrol.report._draw import field_figure
from nncontrol.report._lines import line_figure

__all__ = ["Report", "field_figure", "line_figure"]

from nncontrol.fem._forms.quadrature import as_point_values as as_point_values
from nncontrol.fem._forms.quadrature import on_points as on_points
from nncontrol.fem._forms.quadrature import points_of as points_of

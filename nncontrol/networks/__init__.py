"""Networks from (n, in_features) numbers near [-1, 1] to (n, out_features), for fields and laws."""

from nncontrol.networks._architectures import MLP, FourierFeatures, ResidualMLP, Siren
from nncontrol.networks._constrained import ConvexMLP, MonotoneMLP
from nncontrol.networks._wrappers import Positive, Scaled

# isort: split
# For the other packages of nncontrol. They are not public.
from nncontrol.networks._pointwise import call_pointwise as call_pointwise
from nncontrol.networks._swap import networks_in as networks_in
from nncontrol.networks._swap import swap as swap

__all__ = [
    "MLP",
    "ConvexMLP",
    "FourierFeatures",
    "MonotoneMLP",
    "Positive",
    "ResidualMLP",
    "Scaled",
    "Siren",
]

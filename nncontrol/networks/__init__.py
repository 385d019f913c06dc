"""Networks from (n, in_features) numbers near [-1, 1] to (n, out_features), for fields and laws."""

from nncontrol.networks._architectures import MLP, FourierFeatures, ResidualMLP, Siren
from nncontrol.networks._decoder import ConvDecoder
from nncontrol.networks._laws import ConvexMLP, MonotoneMLP, Positive, Scaled

# isort: split
# For the other packages of nncontrol. They are not public.
# ruff: noqa: F401
from nncontrol.networks._edge import (
    call_network,
    evaluation_mode,
    normalisers,
    precisions,
    storing_statistics,
    with_dense_gradients,
)
from nncontrol.networks._laws import networks_in, softplus
from nncontrol.networks._pointwise import call_pointwise

__all__ = [
    "MLP",
    "ConvDecoder",
    "ConvexMLP",
    "FourierFeatures",
    "MonotoneMLP",
    "Positive",
    "ResidualMLP",
    "Scaled",
    "Siren",
]

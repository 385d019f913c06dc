"""Coordinate networks: (n, in_features) points in [-1, 1] to (n, out_features) values."""

from nncontrol.networks._architectures import MLP, FourierFeatures, ResidualMLP, Siren

__all__ = ["MLP", "FourierFeatures", "ResidualMLP", "Siren"]

"""These tests need legacy FEniCS: `make test-dolfin` sets it up and runs them."""

import fenics
import pytest
import torch

fenics.set_log_level(fenics.LogLevel.WARNING)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)

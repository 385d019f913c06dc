"""`nncontrol.distribute`."""

import os
import random

import numpy as np
import torch
from pytorch_lightning.utilities import rank_zero_only

from nncontrol._core import ranks
from nncontrol._core.errors import MissingDependencyError, UnsupportedError
from nncontrol._mpi.world import World


def distribute(petsc_options: str = "") -> int:
    """Shares every mesh out among the processes that `mpiexec` or `srun` started.

    Call it on every rank, before the problem is built. It gives all ranks the random state of the
    first, in torch, `numpy.random` and `random`.

    Args:
        petsc_options: for PETSc's solvers, such as "-pc_type hypre -ksp_monitor".

    Returns:
        This process's rank, from 0.
    """
    try:
        from mpi4py import MPI  # noqa: F401, I001 (first, so that it is the last to finish)
        import petsc4py
    except (ImportError, RuntimeError) as error:
        raise MissingDependencyError(
            f"A distributed run needs mpi4py and petsc4py ({error}). Install them with "
            "`conda install -c conda-forge 'petsc=*=real_*' petsc4py mpi4py`; see docs/clusters.md."
        ) from error
    from nncontrol import fem  # Training on legacy FEniCS does without.

    petsc4py.init([])
    meshes = fem.start_petsc(petsc_options)
    if (world := ranks.world) is None:
        world = World(meshes)
        _check_launch(world)
        ranks.world, rank_zero_only.rank = world, world.rank  # type: ignore[attr-defined]
    states = world.first((random.getstate(), np.random.get_state(), torch.get_rng_state()))
    random.setstate(states[0])
    np.random.set_state(states[1])
    torch.set_rng_state(states[2])
    return world.rank


def _check_launch(world: World) -> None:
    """Under another MPI's launcher, each process would take itself for the only one."""
    for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"):
        if world.size == 1 and int(count := os.environ.get(name, 1)) > 1:
            raise UnsupportedError(
                f"The launcher started {count} processes, but MPI has connected none. Use the "
                "`mpiexec` of the MPI that mpi4py was built with, or `srun --mpi=pmi2`."
            )

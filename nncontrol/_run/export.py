"""`nncontrol export`."""

import logging
import warnings
from argparse import Namespace
from typing import Any

import torch
from torch import nn

from nncontrol._core.errors import InputError, MissingDependencyError, UnsupportedError
from nncontrol._core.lazy import installed
from nncontrol._io.files import replacing
from nncontrol._problem.problem import Problem
from nncontrol._run.console import plain_warnings
from nncontrol._run.folder import check_output
from nncontrol._run.stored import open_run
from nncontrol.controls import ModuleControl
from nncontrol.report import file_names


def main(flags: Namespace) -> int:
    if (kind := flags.output.suffix.lower() if flags.output else ".pt2") not in (".pt2", ".onnx"):
        raise InputError(f"--output must end in .pt2 or .onnx, which {flags.output} does not.")
    if kind == ".onnx" and not installed("onnx", "onnxscript"):
        raise MissingDependencyError("ONNX needs an extra: pip install 'nncontrol[onnx]'")
    with plain_warnings():
        run, study = open_run(flags.run, flags.settings, flags.trust, flags.accept_changed_inputs)
    parts = run.control.unknowns()
    known = [k for k, part in parts.items() if part.support or isinstance(part, ModuleControl)]
    if not known:
        raise InputError("The run has no field, law or policy. Its numbers are in summary.json.")
    if (name := flags.control or (known[0] if len(known) == 1 else "")) not in known:
        raise InputError(f"Choose what to export with --control, from {', '.join(known)}.")
    output = flags.output or flags.run / f"{file_names([name])[name]}.pt2"
    check_output(output, [file for entry in study.inputs for file in entry["files"]])
    module: Any = parts[name].export()
    if isinstance(part := parts[name], ModuleControl):
        arguments, named = _call_of(part.law, run.problem)
    else:
        arguments, named = module.example_input_array, {}
    if flags.float32:
        module, arguments = module.float(), tuple(x.float() for x in arguments)
        named = {key: x.float() for key, x in named.items()}
    with warnings.catch_warnings(action="ignore"), replacing(output) as unfinished:
        logging.getLogger("torch.onnx").setLevel(logging.ERROR)
        sizes: Any = torch.export.ShapesCollection()
        for x in (x for x in (*arguments, *named.values()) if x.ndim):
            sizes[x] = {0: torch.export.Dim.AUTO}
        try:
            program = torch.export.export(module, arguments, named, dynamic_shapes=sizes)
            program.module()(*arguments, **named)  # Tracing does not check the dtypes.
            if kind == ".onnx":
                torch.onnx.export(program, f=unfinished, verbose=False, external_data=False)
            else:
                with unfinished.open("wb") as file:
                    torch.export.save(program, file)
        except RuntimeError as error:
            cause = str(error.__cause__ or error).strip().splitlines()[0]
            raise UnsupportedError(
                f"torch cannot export {name}: {cause} Its module must keep to torch's operations, "
                "and must not branch on a tensor's values."
            ) from error
    print(f"Wrote {name} to {output}. It takes {_inputs(program)}.")
    return 0


def _inputs(program: Any) -> str:
    nodes, described = {node.name: node for node in program.graph.nodes}, []
    for name in program.graph_signature.user_inputs:
        value = nodes[name].meta["val"]
        shape = ", ".join(str(size) if isinstance(size, int) else "n" for size in value.shape)
        described.append(f"`{name}`, {str(value.dtype).removeprefix('torch.')} of shape ({shape})")
    return ", and ".join(described)


@torch.no_grad()
def _call_of(module: nn.Module, problem: Problem) -> tuple[tuple, dict[str, Any]]:
    """Arguments like those that the objective gives it."""
    calls: list[tuple] = []

    def note(_: Any, arguments: tuple, named: dict[str, Any], output: Any) -> None:
        blanks = [torch.ones(x.shape, dtype=x.dtype) for x in (*arguments, *named.values())]
        rest = dict(zip(named, blanks[len(arguments) :], strict=True))
        calls.append((tuple(blanks[: len(arguments)]), rest))

    with module.register_forward_hook(note, with_kwargs=True):
        problem.objective_terms(problem.fitted_batch()).call_hooks()
    if not calls:
        raise InputError(f"The objective never calls the {type(module).__name__} as a whole.")
    return calls[0]

"""What sampling returns: the draws, how far to trust them, and a summary."""

import os
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError, MissingDependencyError
from nncontrol._core.names import claim
from nncontrol._core.parts import named_parts
from nncontrol._io.files import write_npz
from nncontrol._io.format import FORMAT_VERSION
from nncontrol._sampling.chains import STATISTICS, Chains
from nncontrol._sampling.diagnostics import diagnose
from nncontrol.report import (
    HISTORY_FILE,
    Sampled,
    as_html,
    clear_results,
    learned_laws,
    posterior_files,
    posterior_html,
    seen_boxes,
    write_results,
)

_SIZE = 400


class Draws(Mapping[str, Tensor]):
    """A posterior's draws. `draws[name]` is (chains, draws, ...), in that control's own values.

    For a complex control, all else has `name_real` and `name_imag`.

    A law's own values are its weights, and `name_law` holds the law at its `operands[name]`.

    Attributes:
        operands: For each law, (n, k) operands across the range that the state has.
        rhat: By name, for each entry: the rank-normalised split R-hat, which should be below 1.01.
        ess, ess_tail: Likewise, how many independent draws these are worth, for the middle of
            the distribution and for its 5 % and 95 % quantiles.
        acceptance: The mean probability of accepting a step, if it were not shortened.
        solves, failed: How many solves followed the warm-up, and how many of those failed.
        complete: False if the sampling was interrupted, or its draws were refused.
        warnings: What makes the draws weak or costly, or why they are not complete.

    Examples:
        >>> readings = data.DofData([0], [3.0], sigma=0.5)
        >>> problem = Problem(torch.nn.Identity(), {"x": controls.VectorControl([0.0])}, readings)
        >>> draws = nncontrol.sample(problem, draws=700, chains=1, progress=False)
        >>> print(f"{draws['x'].mean():.0f} ± {draws['x'].std():.1f}")
        3 ± 0.5
    """

    def __init__(self, chains: Chains, wanted: int, stride: int) -> None:
        """Of every `stride` sweeps, the last gives a draw."""
        state, density = chains.state, chains.density
        self._sampler, count = state, len(state.points)
        end = min(wanted, len(state.draws) // stride) * stride
        rows = state.draws[stride - 1 : end : stride]
        points = np.reshape(rows, (-1, count, density.size)).swapaxes(0, 1)
        table = np.reshape(state.statistics[:end], (-1, stride, count, len(STATISTICS))).T
        parts, laws = density.control.unknowns(), _laws(chains)
        self.operands = {name: law.operands for name, law in laws.items()}
        of_law = {name: claim(f"{name}_law", set(parts)) for name in laws}
        tables = {of_law[k]: partial(parts[k].at, x) for k, x in self.operands.items()}
        self._values = density.values(points, **tables)
        self._statistics = dict(zip(STATISTICS, table.sum(2), strict=True))
        self._statistics["energy"] = table[STATISTICS.index("energy"), :, -1]
        self._statistics["acceptance"] /= stride
        listed = density.control.listed_parts(among=state.names)
        # Many weights give the same law, so it is the law on which the chains must agree.
        judged = [name if name in listed else of_law.get(name, name) for name in state.names]
        keys = {name: [*named_parts({name: x})] for name, x in self.items()}
        self._real, self._names = named_parts(self), [k for name in judged for k in keys[name]]
        self._listed = {
            key: labels[i :: len(keys[name])]
            for name, labels in listed.items()
            for i, key in enumerate(keys[name])
            if len(labels) == len(keys[name]) * self[name].shape[2:].numel()
        }
        self.complete = points.shape[1] == wanted
        boxes = seen_boxes(density.problem) if self.complete else {}
        truths = named_parts({name: part.truth for name, part in parts.items()})
        self._parts: dict[str, tuple] = {
            key: (part.support, part.times, truths.get(key), boxes.get(name))
            for name, part in parts.items()
            for key in keys[name]
        }
        for name, law in laws.items():
            axis = law.operands[:, law.varying[0]].numpy() if len(law.varying) == 1 else None
            label = law.names[law.varying[0]]
            self._parts[of_law[name]] = None, axis, law.truth, None, label
        found = {name: torch.from_numpy(diagnose(x.numpy())) for name, x in self._real.items()}
        self.rhat, self.ess, self.ess_tail = ({k: v[i] for k, v in found.items()} for i in range(3))
        self.solves, self.failed = (int(self._statistics[k].sum()) for k in ("solves", "failed"))
        self.acceptance = float(self._statistics["acceptance"].mean()) if table.size else np.nan
        self.warnings = list(self._weaknesses())

    def __getitem__(self, name: str) -> Tensor:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def summary(self, probability: float = 0.9) -> dict[str, dict[str, Tensor]]:
        """By name, for each entry: its `mean`, `std`, `median`, `rhat`, `ess` and `ess_tail`, and
        the `lower` and `upper` ends of the central interval that has this probability."""
        if not 0 < probability < 1:
            raise InputError(f"`probability` must lie between 0 and 1, not {probability}.")
        if not self._statistics["energy"].size:
            raise InputError("There are no draws yet. Go on with `sample(..., resume=draws)`.")
        found = {}
        for name, values in self._real.items():
            pooled = values.flatten(0, 1)
            levels = [(1 - probability) / 2, 0.5, (1 + probability) / 2]
            lower, median, upper = torch.from_numpy(np.quantile(pooled.numpy(), levels, axis=0))
            found[name] = {
                "mean": pooled.mean(0),
                "std": pooled.std(0, correction=min(len(pooled) - 1, 1)),
                "lower": lower,
                "median": median,
                "upper": upper,
                "rhat": self.rhat[name],
                "ess": self.ess[name],
                "ess_tail": self.ess_tail[name],
            }
        return found

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Writes `draws.npz` and `summary.json`; and `figures/` and `paraview/` once complete."""
        folder, (chains, count) = Path(folder), self._statistics["energy"].shape
        if (folder / HISTORY_FILE).exists():
            raise InputError(
                f"{folder} holds the results of a fit, whose summary this would replace. Write the "
                f"draws to a folder of their own, such as {folder / 'posterior'}."
            )
        if not count:
            return
        found = {k: v for k, v in self.summary().items() if k in self._names}
        summary = {
            "format_version": FORMAT_VERSION,
            "chains": chains,
            "draws": count,
            "seed": self._sampler.seed,
            **{key: getattr(self, key) for key in ("complete", "acceptance", "solves", "failed")},
            "probability": 0.9,
            "entries": {
                label: {key: float(value.ravel()[i]) for key, value in found[name].items()}
                for name, labels in self._listed.items()
                for i, label in enumerate(labels)
            },
            "worst": {name: self._worst_diagnostics(name) for name in found},
            "warnings": self.warnings,
        }
        clear_results(folder)  # No summary ever stands beside other draws.
        write_npz(folder / "draws.npz", self)
        write_results(folder, summary, {})
        if self.complete:
            write_results(folder, summary, posterior_files(self._sampled(found)))

    def to_arviz(self) -> Any:
        """ArviZ's container, with the groups `posterior` and `sample_stats`."""
        try:
            import arviz
        except ImportError:
            raise MissingDependencyError("This needs ArviZ: pip install arviz") from None
        stats = self._statistics
        groups: Any = {
            "posterior": {name: values.numpy() for name, values in self._real.items()},
            "sample_stats": {
                "lp": -stats["energy"],
                "acceptance_rate": stats["acceptance"],
                "n_steps": stats["solves"].astype(int),
                "failed_solves": stats["failed"].astype(int),
                "diverging": stats["diverged"] > 0,
            },
        }
        old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)

    def __repr__(self) -> str:
        if not self._statistics["energy"].size:
            return self._heading()
        rows = self._rows(self.summary())
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        if blank := [name for name in self._names if name not in self._listed]:
            lines.append(
                f"Each entry of {', '.join(blank)} has its own mean, std and interval: see "
                "`draws.summary()`, or a finished posterior's figures/ and, for a field, paraview/."
            )
        return "\n".join([self._heading(), *lines])

    def _repr_html_(self) -> str:
        found = self.summary() if self._statistics["energy"].size else {}
        text = as_html(notes=[self._heading()]) + as_html(self._rows(found), self.warnings)
        return text + posterior_html(self._sampled(found)) if self.complete else text

    def _heading(self) -> str:
        chains, count = self._statistics["energy"].shape
        head = f"{chains} × {count:,} draws, from {self.solves:,} solves after the warm-up"
        return f"{head} ({self.failed:,} failed)"

    def _sampled(self, summary: dict[str, dict[str, Tensor]]) -> dict[str, Sampled]:
        return {
            name: Sampled(self._real[name], own, self._listed.get(name, []), *self._parts[name])
            for name, own in summary.items()
            if name in self._names
        }

    def _rows(self, summary: dict[str, dict[str, Tensor]]) -> list[list[str]]:
        rows = [["", "mean", "std", "5 %", "95 %", "R-hat", "ESS", "tail ESS"]]
        for name, found in summary.items():
            mean, std, lower, _, upper, rhat, *sizes = (v.numpy().ravel() for v in found.values())
            for i, label in enumerate(self._listed.get(name, ())):
                # Enough digits to tell the interval's ends apart.
                digits = 3 + int(np.log10(max(abs(mean[i]) / (std[i] or np.inf), 1)))
                low, high = (f"{end[i]:.{digits}g}" for end in (lower, upper))
                rows.append([label, f"{mean[i]:.{digits}g}", f"{std[i]:.3g}", low, high])
                rows[-1] += [f"{rhat[i]:.3f}", *(f"{size[i]:.0f}" for size in sizes)]
            if name not in self._listed and name in self._names:
                worst = list(self._worst_diagnostics(name).values())
                rows.append([f"{name} (worst of {len(mean):,})", *[""] * 4, f"{worst[0]:.3f}"])
                rows[-1] += [f"{size:.0f}" for size in worst[1:]]
        return rows

    def _worst_diagnostics(self, name: str) -> dict[str, float]:
        picks = {"rhat": np.fmax, "ess": np.fmin, "ess_tail": np.fmin}
        return {
            key: float(pick.reduce(getattr(self, key)[name].numpy().ravel()))
            for key, pick in picks.items()
        }

    def _weaknesses(self) -> Iterator[str]:
        worst = {name: self._worst_diagnostics(name) for name in self._names}
        sizes = {name: np.fmin(w["ess"], w["ess_tail"]) for name, w in worst.items()}
        if low := [f"{name} ({size:.0f})" for name, size in sizes.items() if not size >= _SIZE]:
            yield (
                f"The effective sample size is below {_SIZE} for {', '.join(low)}, so intervals "
                "are rough. Take more draws."
            ).replace("(nan)", "(none)")
        if self.failed:
            yield (
                f"{self.failed:,} of {self.solves:,} solves failed, which costs time. Bounds can "
                "keep the sampler from values that have no state."
            )


def _laws(chains: Chains) -> dict[str, Any]:
    """Those that are sampled, over the operands that they have at the highest mode."""
    chains.density.go_to(chains.state.centres[0])
    laws = learned_laws(chains.density.problem, solve=True)
    return {name: law for name, law in laws.items() if name in chains.state.names}

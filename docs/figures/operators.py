"""Draws docs/images/operators.png. Run `python docs/figures/operators.py`."""

import pathlib

import jax
import matplotlib.pyplot as plt
import numpy as np

from jaxprox import prox as p

OPERATORS = {
    "L1(1)": p.L1(1.0),
    "SquaredL2(1)": p.SquaredL2(1.0),
    "ElasticNet(1, 0.5)": p.ElasticNet(1.0, 0.5),
    "Huber(1, 1)": p.Huber(1.0, 1.0),
    "LogBarrier(1)": p.LogBarrier(1.0),
    "MCP(1, 3)": p.MCP(1.0, 3.0),
    "SCAD(1, 3.7)": p.SCAD(1.0, 3.7),
    "LogSum(1, 0.5)": p.LogSum(1.0, 0.5),
    "StudentT(1, 1)": p.StudentT(1.0, 1.0),
    "CappedL1(1, 2)": p.CappedL1(1.0, 2.0),
    "L0(1)": p.L0(1.0),
    "LHalf(1)": p.LHalf(1.0),
    "NonNegative()": p.NonNegative(),
    "Box(-1, 2)": p.Box(-1.0, 2.0),
    "Grid([-2, 0, 1, 3])": p.Grid([-2.0, 0.0, 1.0, 3.0]),
}


def draw(axes: plt.Axes, x: np.ndarray, y: jax.Array, **style: object) -> None:
    """A curve with gaps at its jumps, and dots for the points that stand alone."""
    y = np.where(np.isfinite(y), y, np.nan)
    apart = ~(np.abs(np.diff(y)) < 0.2)
    gaps = np.flatnonzero(apart) + 1
    (line,) = axes.plot(np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan), **style)
    alone = np.flatnonzero(apart[:-1] & apart[1:]) + 1
    axes.plot(x[alone], y[alone], ".", color=line.get_color())


def main() -> None:
    x = np.arange(-4096, 4097, dtype=np.float32) / 1024
    figure, grid = plt.subplots(3, 5, figsize=(11, 7), sharex=True, sharey=True, layout="constrained")
    for axes, (name, phi) in zip(grid.flat, OPERATORS.items(), strict=True):
        axes.plot(x, x, color="0.85", linewidth=1)
        draw(axes, x, jax.vmap(phi.value)(x), color="tab:orange", label="value(x)")
        draw(axes, x, phi.prox(x, 1.0), color="tab:blue", label="prox(x, 1)")
        axes.set(title=name, xlim=(-4, 4), ylim=(-4, 4), aspect="equal")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(pathlib.Path(__file__).parents[1] / "images" / "operators.png", dpi=100)


if __name__ == "__main__":
    main()

"""Reactions that are no polynomials: a cubic Π-block against one with symbolic activations.

The systems are one-dimensional, which keeps this to minutes.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import percnn_jax as pj
from experiments.support import blocks, common, scoring


class Reaction(NamedTuple):
    text: str
    span: tuple[float, float]
    """The range of the initial states."""
    block: dict[str, Any]
    """What a user who suspects this kind of term would build."""


REACTIONS = {
    "sine": Reaction("sin(u)", (-7.0, 7.0), {"layers": 1, "activations": ["sin"]}),
    "saturation": Reaction(
        "2*u/(1 + u) - u/2", (0.0, 12.0), {"layers": 2, "activations": ["identity", "reciprocal"]}
    ),
}


def system(reaction: Reaction, quick: bool) -> pj.System:
    def waves(grid: pj.Grid, unseen: bool) -> np.ndarray:
        phases = np.random.default_rng(int(unseen)).uniform(0, 2 * np.pi, (3, 1))
        angle = 2 * np.pi * np.arange(grid.shape[0]) / grid.shape[0]
        wave = np.sin(np.outer([1, 2, 3], angle) + phases).sum(axis=0, keepdims=True)
        return np.interp(wave, (wave.min(), wave.max()), reaction.span)

    return pj.System(
        {"u": f"0.1*lap(u) + {reaction.text}"},
        {},
        pj.Grid(64 if quick else 256, 0.25, "periodic"),
        dt=0.02,
        steps=60 if quick else 300,
        measured_steps=30 if quick else 150,
        save_every=5,
        stride=2,
        seed_state=waves,
    )


def plot(path: Path, span: tuple[float, float], models: dict[str, tuple[Any, Any]]) -> None:
    """Each model's rate on uniform states, where only the reaction acts."""
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes, levels = figure.subplots(), np.linspace(*span, 100)
    for name, (rhs, params) in models.items():
        rates = jax.jit(jax.vmap(partial(rhs, params)))(
            np.multiply.outer(levels, np.ones((1, *rhs.grid.shape)))
        )
        axes.plot(levels, rates[:, 0, 0], "k:" if name == "truth" else "-", label=name)
    axes.set(xlabel="u", ylabel="reaction")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def run(options: argparse.Namespace, name: str, seed: int) -> None:
    reaction, folder = REACTIONS[name], options.out / f"nonpolynomial/{name}-{seed}"
    setup = system(reaction, options.quick)
    data = common.measurements(setup, options.noise, seed)
    models = {}

    def learn(label: str, block: pj.PiBlock | None) -> pj.Result:
        result = pj.fit(data, refine=setup.stride, block=block)
        models[label] = (result.rhs, result.params)
        return result

    symbolic = blocks.scaled(data, seed, channels=2, **reaction.block)
    rows = {
        label: scoring.trial(setup, partial(learn, label, block))
        for label, block in {"cubic": None, "symbolic": symbolic}.items()
    }
    scoring.write_table(folder / "table.md", rows, f"The truth is u_t = {setup.equations['u']}.")
    common.record(folder, rows)
    plot(folder / "reaction.png", reaction.span, models | {"truth": (setup.pde, {})})


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--reactions", nargs="+", choices=REACTIONS, default=list(REACTIONS))
    parser.add_argument("--noise", type=float, default=0.05)
    options = parser.parse_args(argv)
    for seed in options.seeds:
        for name in options.reactions[: 1 if options.quick else None]:
            run(options, name, seed)


if __name__ == "__main__":
    main()

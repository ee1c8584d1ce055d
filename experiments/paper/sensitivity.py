"""Vary the Π-block's kernel, layers and channels, and take away the diffusion connection.

To keep this to minutes, the paper's λ–Ω system runs in one dimension here, from random waves.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import percnn_jax as pj
from experiments.support import blocks, common, scoring

BASE = {"layers": 3, "channels": 4, "kernel": 1}
VARIANTS = {
    "base": {},
    "layers=2": {"layers": 2},
    "layers=4": {"layers": 4},
    "channels=2": {"channels": 2},
    "channels=8": {"channels": 8},
    "kernel=3": {"kernel": 3},
    "kernel=5": {"kernel": 5},
    # A 1×1 block cannot diffuse at all, so the fair test is with a kernel that could learn to.
    "kernel=3,no-diffusion": {"kernel": 3, "known": None},
}


def system(quick: bool) -> pj.System:
    size, measured = (32, 80) if quick else (256, 400)
    return replace(
        common.system("lo2d"),
        grid=pj.Grid(size, 0.2, "periodic"),
        seed_state=common.random_waves(0.6, size / 24),
        warm_up=0,
        measured_steps=measured,
        steps=2 * measured,
    )


def learn(data: pj.Data, setup: pj.System, variant: str, seed: int) -> pj.Result:
    if variant == "default":
        return pj.fit(data, refine=setup.stride)
    architecture = BASE | VARIANTS[variant]
    known = architecture.pop("known", "diffusion")
    block = blocks.scaled(data, seed, **architecture)
    return pj.fit(data, refine=setup.stride, block=block, known=known)


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    names = ["default", *VARIANTS]
    parser.add_argument("--variants", nargs="+", choices=names, help="by default all")
    options = parser.parse_args(argv)
    setup = system(options.quick)
    for seed in options.seeds:
        data = common.measurements(setup, 0.1, seed)
        rows = {
            name: scoring.trial(setup, partial(learn, data, setup, name, seed))
            for name in options.variants or (["base"] if options.quick else names)
        }
        note = f"The base is {BASE}. The default is the full cubic that `fit` uses unasked."
        scoring.write_table(options.out / f"sensitivity/lo1d-{seed}/table.md", rows, note)
        common.record(options.out / f"sensitivity/lo1d-{seed}", rows)


if __name__ == "__main__":
    main()

"""From the reading flags to measurements."""

from argparse import Namespace

import percnn_jax as pj

_FLAGS = ("wall", "time", "space", "fields", "trajectory", "axes", "dx", "dt", "stride", "window")


def read_data(args: Namespace) -> "pj.Data":
    options = {name: getattr(args, name) for name in _FLAGS}
    return pj.load_data(args.data, boundary=args.boundary, **options)

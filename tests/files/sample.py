"""One small record, which the tests write in many ways and expect back."""

import itertools

import numpy as np

from percnn_jax._readers.load import load_data

T, X, Y = 2.0 * np.arange(6), 0.5 * np.arange(8), 0.5 * np.arange(5)
MOVIE = np.random.default_rng(0).integers(40, 200, (6, 8, 5)).astype(float)  # (t, x, y)
IMAGES = MOVIE.swapaxes(1, 2).astype("u1")  # (t, y, x)
U = MOVIE[:, :, 0] / 100


def load(source, **options):
    return load_data(source, **({"boundary": "neumann"} | options))


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def long_rows(times=T, positions=X, *fields):
    """A row for each time and position. A time may be a tuple of several cells."""
    points = itertools.product(enumerate(times), enumerate(positions))
    return [
        [*(t if isinstance(t, tuple) else [t]), x, *(u[i, j] for u in fields or [U])]
        for (i, t), (j, x) in points
    ]


def wide_rows(labels, values):
    return [[label, *row] for label, row in zip(labels, values)]


def assert_read(data, *fields, t=T, x=X):
    """One trajectory with these fields. Pixels have their positions at their centres."""
    np.testing.assert_allclose(data.values, np.stack(fields or [U], axis=1)[None], rtol=1e-6)
    np.testing.assert_allclose(data.t, t, atol=1e-9)
    np.testing.assert_allclose(data.coordinates[0], x, atol=1e-9)


def assert_movie(data, *fields, t=T):
    assert_read(data, *(fields or [MOVIE]), t=t, x=X + 0.25)
    np.testing.assert_allclose(data.coordinates[1], Y + 0.25)


def noted(data, *words):
    return any(all(word in note for word in words) for note in data.notes)


def with_gap(values, index):
    values = values.astype(float)
    values[index] = np.nan
    return values

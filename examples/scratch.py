"""Write `scratch.csv`: cells that close a scratch, with D = 600 µm²/h, r = 0.05/h, K = 1,700/mm².

The cells are counted in strips 50 µm wide and 1.4 mm long, so sparse strips are the least certain.
"""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

D, R, K = 600.0, 0.05, 1700.0
STEP, STRIP_AREA = 10.0, 0.05 * 1.4  # µm and mm²


def rate(_, density):
    padded = np.pad(density, 1, "edge")  # No cell crosses the ends.
    return D * np.diff(padded, 2) / STEP**2 + R * density * (1 - density / K)


x, hours = np.arange(STEP / 2, 1900, STEP), np.arange(0, 49, 8)
start = 450 * (1 + np.tanh((np.abs(x - 950) - 300) / 80))
fine = solve_ivp(rate, (0, 48), start, t_eval=hours, rtol=1e-8).y.T
counts = np.random.default_rng(0).poisson(STRIP_AREA * fine.reshape(len(hours), -1, 5).mean(-1))
time, position = np.meshgrid(hours, np.arange(25, 1900, 50), indexing="ij")
columns = {"time (h)": time, "x (µm)": position, "n (1/mm²)": (counts / STRIP_AREA).round()}
pd.DataFrame({name: a.ravel() for name, a in columns.items()}).to_csv("scratch.csv", index=False)

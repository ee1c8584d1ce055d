"""Write `profile.csv`: one line scan across two metals that were joined, and annealed for 100 h.

The joint was at 520 µm, and the diffusivity falls with the composition: D = 120·exp(−1.2·c) µm²/h.
"""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

STEP = 4.0  # µm


def rate(_, c):
    flux = -120 * np.exp(-1.2 * (c[1:] + c[:-1]) / 2) * np.diff(c) / STEP
    return -np.diff(np.pad(flux, 1)) / STEP  # Nothing crosses the ends.


x, scan = np.arange(STEP / 2, 1000, STEP), np.arange(10, 1000, 20)
annealed = solve_ivp(rate, (0, 100), (x > 520).astype(float), t_eval=[100], rtol=1e-8).y[:, 0]
measured = np.interp(scan, x, annealed) + 0.003 * np.random.default_rng(0).standard_normal(50)
pd.DataFrame({"x (µm)": scan, "c": measured.round(4)}).to_csv("profile.csv", index=False)

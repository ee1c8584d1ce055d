"""Write `release.csv`: the share of a drug that has left a slab, with D = 0.004 mm²/h.

The slab is 1 mm thick, both faces are open to a large bath, and 5% of the drug is bound for good.
"""

import numpy as np
import pandas as pd

D, HALF_THICKNESS, FREE = 0.004, 0.5, 0.95

hours = np.array([0.5, 1, 2, 3, 4, 6, 8, 12, 18, 24, 30, 36, 48, 60, 72, 96])
waves = (np.arange(200)[:, None] + 0.5) * np.pi  # The series of Crank (1975), equation 4.18.
left = np.sum(2 / waves**2 * np.exp(-D * (waves / HALF_THICKNESS) ** 2 * hours), axis=0)
released = FREE * (1 - left) + np.random.default_rng(0).normal(0, 0.01, len(hours))
table = pd.DataFrame({"time (h)": hours, "released": released})
table.to_csv("release.csv", index=False, float_format="%.4g")

"""Write `logger.csv`: four probes in a steel rod with D = 14 mm²/s, and the bath at its end.

The bath warms and cools, the rod goes on past the last probe, and each probe reads a little off.
"""

import numpy as np
import pandas as pd

D = 14.0
OFFSETS = {15: 0.0, 30: 0.25, 50: -0.15, 75: 0.0}  # For each probe: its place in mm, and °C.

seconds = np.arange(0, 600, 25)


def temperature(x):
    """Waves of heat, which fade and lag as they enter a long rod (Ångström's method)."""
    total = 25.0
    for period, amplitude in ((400, 8.0), (170, 3.0)):
        k = np.sqrt(np.pi / (period * D))
        total += amplitude * np.exp(-k * x) * np.sin(2 * np.pi * seconds / period - k * x)
    return total


random = np.random.default_rng(0)
table = {"time": pd.Timestamp("2025-03-04 14:00") + pd.to_timedelta(seconds, "s")}
table["bath (°C)"] = temperature(0)
for x, offset in OFFSETS.items():
    table[f"T_{x}mm (°C)"] = temperature(x) + offset + 0.05 * random.standard_normal(len(seconds))
pd.DataFrame(table).to_csv("logger.csv", index=False, float_format="%.2f")

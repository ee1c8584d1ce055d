"""Write `probes.csv` and `bath.csv`: four probes in a steel rod with D = 14 mm²/s, and its bath.

The bath at one end warms and cools, the rod goes on past the last probe, and two probes read off.
"""

import numpy as np
import pandas as pd

D = 14.0
OFFSETS = {15: 0.0, 30: 0.25, 50: -0.15, 75: 0.0}  # For each probe: its place in mm, and °C.


def temperature(x, seconds):
    """Waves of heat, which fade and lag as they enter a long rod (Ångström's method)."""
    total = 25.0
    for period, amplitude in ((400, 8.0), (170, 3.0)):
        k = np.sqrt(np.pi / (period * D))
        total += amplitude * np.exp(-k * x) * np.sin(2 * np.pi * seconds / period - k * x)
    return total


def write(name, seconds, columns):
    clock = pd.Timestamp("2025-03-04 14:00") + pd.to_timedelta(seconds, "s")
    pd.DataFrame({"time": clock, **columns}).to_csv(name, index=False, float_format="%.2f")


random, slow, fast = np.random.default_rng(0), np.arange(0, 600, 25), np.arange(0, 600, 2)
readings = {
    f"T_{x}mm (°C)": temperature(x, slow) + random.normal(offset, 0.05, len(slow))
    for x, offset in OFFSETS.items()
}
write("probes.csv", slow, readings)
write("bath.csv", fast, {"bath (°C)": temperature(0, fast)})

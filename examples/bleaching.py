"""Write `frames/`: a microscope's images of a bleached spot that fills in, with D = 1.5 µm²/s.

The camera counts photons, and the lamp flickers by 3%.
"""

from pathlib import Path

import numpy as np
import tifffile

D, PIXEL = 1.5, 0.3  # µm²/s and µm

random = np.random.default_rng(0)
x = PIXEL * (np.arange(96) + 0.5)
squared_radius = (x - 14) ** 2 + (x[:, None] - 15) ** 2
Path("frames").mkdir(exist_ok=True)
for seconds in range(7):
    variance = 3.0**2 + 2 * D * seconds  # A Gaussian spot stays one, and only widens.
    bleached = 0.8 * 3.0**2 / variance * np.exp(-squared_radius / (2 * variance))
    lamp = 1 + 0.03 * random.standard_normal()
    photons = random.poisson(400 * lamp * (1 - bleached)).astype(np.uint16)
    scale = {"resolution": (1 / PIXEL, 1 / PIXEL), "metadata": {"unit": "um"}}
    tifffile.imwrite(f"frames/spot_{seconds}s.tif", photons, imagej=True, **scale)

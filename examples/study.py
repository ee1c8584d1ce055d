"""Write `gels/`, `conditions.csv` and `study.toml`: a dye spreads in eight gels.

Four are controls with D = 400 µm²/s, and four were stiffened to 240. Each gel's own D scatters
about that by 12%.
"""

from pathlib import Path

import numpy as np
import pandas as pd

D = {"control": 400.0, "stiff": 240.0}
SET_UP = """\
conditions = "conditions.csv"
equation = "c_t = D*lap(c)"
boundary = "neumann"
vary = "D(group)"
random = "D"
derive = "crossing = 1000**2/(2*D)"
out = "study"
"""

random, rows = np.random.default_rng(0), []
t, x = np.meshgrid(np.arange(0, 301, 60), np.arange(-950, 951, 100), indexing="ij")
Path("gels").mkdir(exist_ok=True)
for group in D:
    for number in range(4):
        variance = 120**2 + 2 * D[group] * random.lognormal(0, 0.12) * t
        images = (np.exp(-((x - centre) ** 2) / (2 * variance)) for centre in (-2000, 0, 2000))
        c = 120 / np.sqrt(variance) * sum(images) + random.normal(0, 0.01, x.shape)
        rows.append({"file": f"gels/{group}{number}.csv", "group": group})
        table = pd.DataFrame({"time (s)": t.ravel(), "x (µm)": x.ravel(), "c": c.ravel()})
        table.to_csv(rows[-1]["file"], index=False, float_format="%.4g")
pd.DataFrame(rows).to_csv("conditions.csv", index=False)
Path("study.toml").write_text(SET_UP)

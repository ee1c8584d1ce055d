"""Write `plankton.npz`: prey u and predators v in a closed dish, with 5% noise. They obey

u_t = 0.3*lap(u) + u - 0.4*u**2 - u*v
v_t = 0.6*lap(v) + 0.8*u*v - 0.6*v
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter, laplace

POINTS, STEP = 36, 1 / 3


def rate(_, state):
    u, v = state.reshape(2, POINTS, POINTS)
    prey = 0.3 * laplace(u) / STEP**2 + u - 0.4 * u**2 - u * v
    predators = 0.6 * laplace(v) / STEP**2 + 0.8 * u * v - 0.6 * v
    return np.ravel([prey, predators])


random = np.random.default_rng(0)
patches = gaussian_filter(random.standard_normal((2, POINTS, POINTS)), (0, 6, 6))
start, t = 0.7 * np.exp(0.8 * patches / patches.std()), np.linspace(0, 5, 11)
fine = solve_ivp(rate, (0, 5), start.ravel(), t_eval=t, rtol=1e-8).y.T
clean = fine.reshape(len(t), 2, POINTS, POINTS)[..., 1::3, 1::3]
noisy = clean + 0.05 * clean.std((0, 2, 3), keepdims=True) * random.standard_normal(clean.shape)
x = np.arange(12) + 0.5
np.savez("plankton.npz", t=t, x=x, y=x, u=noisy[:, 0], v=noisy[:, 1])

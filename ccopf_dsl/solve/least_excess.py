"""A small dense quadratic program, which a general solver would spend most of its time setting up."""

import numpy as np

from ccopf_dsl.arrays import Floats

_ITERATIONS = 40
_ACCURACY = 1e-9


def least_excess(
    slopes: Floats, excess: Floats, weight: Floats, price: Floats, damping: Floats, lower: Floats, upper: Floats
) -> Floats:
    """The d that minimises Σ weight·max(excess + slopes·d, 0) + price·d + damping·d²/2, with lower ≤ d ≤ upper.

    It is Mehrotra's interior-point method, on the normal equations of the rows.
    """
    rows, size = slopes.shape
    margin = np.minimum((upper - lower) / 4, 0.01 / np.sqrt(damping / damping.min()))
    d = np.clip(0, lower + margin, upper - margin)
    value = excess + slopes @ d
    pad = abs(value).mean() + 0.01
    # Each gap has its multiplier: of the two bounds on d, of a row's room, and of its excess.
    gap = np.concatenate([d - lower, upper - d, np.maximum(-value, 0) + pad, np.maximum(value, 0) + pad])
    z = np.concatenate([pad * weight.mean() / gap[: 2 * size], weight / 2, weight / 2])
    below, above, room, over = (
        slice(*ends) for ends in np.cumsum([[0, size], [size] * 2, [size, rows], [rows] * 2], 0)
    )
    for _ in range(_ITERATIONS):
        ratio, mu, d = z / gap, gap @ z / len(z), lower + gap[below]
        primal, dual = excess + slopes @ d + gap[room] - gap[over], damping * d + price + z[room] @ slopes
        if mu < _ACCURACY * damping.min() and abs(primal).max() < _ACCURACY:
            break
        diagonal = damping + ratio[below] + ratio[above]
        scaled = slopes / diagonal
        normal = scaled @ slopes.T
        normal.flat[:: rows + 1] = normal.diagonal() * (1 + 1e-13) + 1 / ratio[room] + 1 / ratio[over]
        target = np.zeros(len(z))
        for predictor in (True, False):
            pull, push = target / gap, target / z - gap
            top = pull[below] - pull[above] - dual
            dy = np.linalg.solve(normal, scaled @ top + primal + push[room] - push[over])
            dd = (top - dy @ slopes) / diagonal
            step = np.concatenate([dd, -dd, push[room] - dy / ratio[room], push[over] + dy / ratio[over]])
            dz = pull - z - ratio * step
            length = 0.995 / max(-(step / gap).min(), -(dz / z).min(), 0.995)
            if predictor:
                target = mu * ((gap + length * step) @ (z + length * dz) / (mu * len(z))) ** 3 - length * step * dz
        if not np.isfinite(dd).all():
            break
        gap, z = gap + length * step, z + length * dz
    return np.minimum(lower + gap[below], upper)

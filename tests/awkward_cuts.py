"""Partitions of the unit square that leave a saddle point's pressure free inside a subdomain."""

import numpy as np


def _scattered(x, seed, count):
    """The same number for a cell on any rank."""
    phase = np.sin(np.round(x[0], 6) * 129.898 + np.round(x[1], 6) * 782.33 + seed) * 43758.5453
    return np.floor(count * (phase % 1))


def grown(seed, parts=4, regions=12):
    """Ragged regions around random centres, several to a part, as a graph partitioner may give."""
    generator = np.random.default_rng(seed)
    centres = generator.uniform(size=(regions, 2, 1))

    def number(x):
        distances = np.linalg.norm(x[:2] - centres, axis=1)
        distances += [0.01 * _scattered(x, i, 10) for i in range(regions)]
        return distances.argmin(axis=0) % parts

    return number


CUTS = {
    "one inclusion": lambda x: (abs(x[:2] - 0.5) < 0.25).all(axis=0),
    "two inclusions": lambda x: (abs(abs(x[0] - 0.5) - 0.25) < 0.125) & (abs(x[1] - 0.5) < 0.125),
    "pieces that touch at vertices": lambda x: (np.floor(4 * x[0]) + np.floor(4 * x[1])) % 2,
    "single cells": lambda x: (8 * x[0]) % 1 > (8 * x[1]) % 1,
    "corner cells": lambda x: abs(x[0] - x[1]) > 0.9,
    "scattered": lambda x: _scattered(x, 0, 3),
    **{f"grown {seed}": grown(seed) for seed in range(3)},
}

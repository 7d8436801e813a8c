"""Problems of the TNO reliability challenge, as OpenTURNS's benchmark has them.

Each scores standard normals, and fails at zero or more. The probabilities are by quadrature.
"""

import functools
import math

import torch
from scipy import integrate, stats


def rp24(a, b):
    return 0.2357 * 3 * (a - b) - 2.5 - 0.00463 * (3 * (a + b)) ** 4


def rp28(a, b):
    return 146.14 - (78064 + 11710 * a) * (0.0104 + 0.00156 * b)


def rp31(a, b):
    return b - 2 - 256 * a**4


def rp33(a, b):
    return torch.maximum(2**0.5 * a + b - 3 * 3**0.5, b - 3)


def rp35(a, b):
    return torch.maximum(b - 2 - (-0.1 * a**2).exp() - (0.2 * a) ** 4, a * b - 4.5)


def rp53(a, b):
    return ((a + 1.5) ** 2 + 4) * (b + 1.5) / 20 - 2 - (2.5 * (a + 1.5)).sin()


def rp57(a, b):
    return torch.maximum(
        torch.minimum(a**2 - b**3 - 3, a + 8 * b - 2), 4 - (a + 3) ** 2 - (b + 3) ** 2
    )


def rp89(a, b):
    return torch.maximum(a**2 + b - 8, a / 5 + b - 6)


def rp110(a, b):
    first = torch.where(a <= 3.5, 0.1 * a - 0.85, a - 4)
    return torch.maximum(first, torch.where(b <= 2, b - 2.3, 0.1 * b - 0.5))


def close_planes(a, b):
    return torch.maximum(a, 0.9 * a + 0.19**0.5 * b) - 5


def step(a, b):
    return a - 5 + (b > 1.5)


def rp77(a, b, c):
    return torch.where(c <= 1, b + c - 6 - a / 2, b - 4 - c)


PROBLEMS = {
    each.__name__: each
    for each in (rp24, rp28, rp31, rp33, rp35, rp53, rp57, rp77, rp89, rp110, close_planes, step)
}


def dimension(name):
    return PROBLEMS[name].__code__.co_argcount


def score(name):
    return lambda u: PROBLEMS[name](*u[:, : dimension(name)].T)


@functools.cache
def log10_p(name):
    if name == "rp77":
        normal = stats.norm
        below = integrate.quad(lambda c: normal.pdf(c) * normal.sf((6 - c) / 1.25**0.5), -9, 1)
        return math.log10(
            below[0] + integrate.quad(lambda c: normal.pdf(c) * normal.sf(4 + c), 1, 9)[0]
        )
    grid = (torch.arange(-1600, 1600, dtype=torch.float64) + 0.5) / 200
    mass = (-(grid**2) / 2).softmax(0)
    return math.log10(mass @ (PROBLEMS[name](grid[:, None], grid) >= 0).double() @ mass)

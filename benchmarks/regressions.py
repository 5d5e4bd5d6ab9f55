"""Nonlinear regressions with their starts, certified values and standard deviations.

They are the smaller of NIST's Statistical Reference Datasets, a work of the US government. Each
`model(b, x, f)` takes its functions from `f`, so that it serves NumPy and CVXPY alike.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple


class Regression(NamedTuple):
    model: Callable
    x: Sequence[float]
    y: Sequence[float]
    starts: Sequence[Sequence[float]]
    values: Sequence[float]
    deviations: Sequence[float]


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.split()]


_PRESSURE = _numbers(
    "77.6 114.9 141.1 190.8 239.9 289 332.8 378.4 434.8 477.3 536.8 593.1 689.1 760"
)
_VOLUME = _numbers(
    "10.07 14.73 17.94 23.93 29.61 35.18 40.02 44.82 50.76 55.05 61.01 66.4 75.47 81.78"
)

REGRESSIONS = {
    "Misra1a": Regression(
        lambda b, x, f: b[0] * (1 - f.exp(-b[1] * x)),
        _PRESSURE,
        _VOLUME,
        [(500, 1e-4), (250, 5e-4)],
        (2.3894212918e2, 5.5015643181e-4),
        (2.7070075241, 7.2668688436e-6),
    ),
    "Misra1b": Regression(
        lambda b, x, f: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
        _PRESSURE,
        _VOLUME,
        [(500, 1e-4), (300, 2e-4)],
        (3.3799746163e2, 3.9039091287e-4),
        (3.1643950207, 4.2547321834e-6),
    ),
    "DanWood": Regression(
        lambda b, x, f: b[0] * f.exp(b[1] * f.log(x)),
        (1.309, 1.471, 1.490, 1.565, 1.611, 1.680),
        (2.138, 3.421, 3.597, 4.340, 4.882, 5.660),
        [(1, 5), (0.7, 4)],
        (7.6886226176e-1, 3.8604055871),
        (1.8281973860e-2, 5.1726610913e-2),
    ),
    "BoxBOD": Regression(
        lambda b, x, f: b[0] * (1 - f.exp(-b[1] * x)),
        (1, 2, 3, 5, 7, 10),
        (109, 149, 149, 191, 213, 224),
        [(1, 1), (100, 0.75)],
        (2.1380940889e2, 5.4723748542e-1),
        (1.2354515176e1, 1.0455993237e-1),
    ),
    "Rat42": Regression(
        lambda b, x, f: b[0] / (1 + f.exp(b[1] - b[2] * x)),
        (9, 14, 21, 28, 42, 57, 63, 70, 79),
        (8.93, 10.8, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08),
        [(100, 1, 0.1), (75, 2.5, 0.07)],
        (7.2462237576e1, 2.6180768402, 6.7359200066e-2),
        (1.7340283401, 8.8295217536e-2, 3.4465663377e-3),
    ),
    "Rat43": Regression(
        lambda b, x, f: b[0] * f.exp(-f.log(1 + f.exp(b[1] - b[2] * x)) / b[3]),
        range(1, 16),
        _numbers(
            "16.08 33.83 65.8 97.2 191.55 326.2 386.87 520.53 590.03 651.92 724.93 699.56 689.96 "
            "637.56 717.41"
        ),
        [(100, 10, 1, 1), (700, 5, 0.75, 1.3)],
        (6.9964151270e2, 5.2771253025, 7.5962938329e-1, 1.2792483859),
        (1.6302297817e1, 2.0828735829, 1.9566123451e-1, 6.8761936385e-1),
    ),
    "MGH09": Regression(
        lambda b, x, f: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
        (4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625),
        (0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246),
        [(25, 39, 41.5, 39), (0.25, 0.39, 0.415, 0.39)],
        (1.9280693458e-1, 1.9128232873e-1, 1.2305650693e-1, 1.3606233068e-1),
        (1.1435312227e-2, 1.9633220911e-1, 8.0842031232e-2, 9.0025542308e-2),
    ),
    "MGH10": Regression(
        lambda b, x, f: b[0] * f.exp(b[1] / (x + b[2])),
        range(50, 130, 5),
        _numbers(
            "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
        ),
        [(2, 4e5, 2.5e4), (0.02, 4000, 250)],
        (5.6096364710e-3, 6.1813463463e3, 3.4522363462e2),
        (1.5687892471e-4, 2.3309021107e1, 7.8486103508e-1),
    ),
}

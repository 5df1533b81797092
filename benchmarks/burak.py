"""Burak's experiments: his Tables 1 to 8 and Figures 2 to 7."""

import time

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import blas

import bdq
from bdq.reference import poisson_weights
from benchmarks import baselines

LOADS = {"0.70 to 0.90": (0.8, 0.1), "0.65 to 1.05": (0.85, 0.2)}
TOLERANCES = (5e-3, 1.5e-2, 3e-2, 5e-2)
PLAIN_TOL = 4 * 288e-5  # gives his step error of 1e-5

# His times in ms for 300+1200, 1000+3000 and 3000+6000: without detection, then at each of TOLERANCES.
PAPER = {
    2: [[459, 404, 287, 54, 33], [3236, 3379, 2650, 1496, 424], [20915, 21027, 19043, 16025, 9190]],
    3: [[414, 402, 313, 42, 33], [3222, 3190, 2515, 876, 362], [20492, 20542, 18299, 14449, 8015]],
    4: [[429, 449, 451, 396, 337], [3364, 3530, 3419, 3313, 3207], [21248, 21921, 21656, 21230, 20776]],
    5: [[320, 299, 194, 31, 24], [2388, 2323, 1863, 685, 232], [14474, 14524, 12750, 10284, 5532]],
    6: [[321, 401, 336, 304, 269], [2405, 2616, 2515, 2436, 2296], [15319, 15738, 15413, 15296, 14920]],
    7: [[134, 132, 86, 16, 13], [1122, 1104, 894, 308, 114], [6656, 6677, 5795, 4746, 2526]],
    8: [[138, 151, 146, 135, 114], [1148, 1219, 1212, 1135, 1087], [7312, 7585, 7492, 7345, 7271]],
}
TABLES = {  # 7 and 8 are 5 and 6 on wider vector instructions
    (2,): ("0.70 to 0.90", "detection", "float64"),
    (3,): ("0.70 to 0.90", "prediction", "float64"),
    (4,): ("0.65 to 1.05", "prediction", "float64"),
    (5, 7): ("0.70 to 0.90", "prediction", "float32"),
    (6, 8): ("0.65 to 1.05", "prediction", "float32"),
}
SIZES = [(300, 1200), (1000, 3000), (3000, 6000)]
TABLE_1 = {
    (30, 180): 67 / 6,
    (100, 500): 450 / 39,
    (300, 1200): 3093 / 224,
    (1000, 3000): 24113 / 1991,
    (3000, 6000): 155821 / 12454,
}
FIGURES = {2: (2,), 3: (3,), 4: None, 5: (4,), 6: (4,), 7: (6, 8)}


class Experiments:
    """Runs each day once, and remembers its result and time."""

    def __init__(self):
        self.runs = {}

    def run(self, size, load, method, tol, dtype="float64"):
        key = size, load, method, tol, dtype
        if key not in self.runs:
            rates = baselines.burak_day(size[0], *LOADS[load])
            how = {"service_time": 5, "servers": size[0], "waiting_room": size[1], "interval": 5, "dtype": dtype}
            # A tol just under 1e-2 keeps the plain float32 run from being redone in float64.
            tol = min(tol, 0.00999) if (method, dtype) == ("plain", "float32") else tol
            bdq.transient(arrival_rate=np.resize(rates * 1e-9, 65), **how | {"interval": 1e-9}, method=method, tol=tol)
            started = time.perf_counter()
            result = bdq.transient(arrival_rate=rates, **how, method=method, tol=tol)
            self.runs[key] = result, time.perf_counter() - started
        return self.runs[key]

    def table_1(self, sizes):
        yield "Table 1: time with a stored band matrix (BLAS gbmv, scaled from 12 steps) over time with ours"
        for size in sizes:
            result, seconds = self.run(size, "0.65 to 1.05", "plain", PLAIN_TOL)
            stored = _stored_matrix_seconds(*size) * result.products.sum()
            ratios = f"ours {stored / seconds:4.1f}  paper {TABLE_1[size]:4.1f}"
            yield f"  {size[0]:>4}+{size[1]:<4} {result.products.sum():>9,} products  {ratios}"

    def table(self, numbers, sizes):
        load, method, dtype = TABLES[numbers]
        yield f"Table {' and '.join(map(str, numbers))}: {method}, {dtype}, load {load}; relative to no detection"
        yield f"  at tol {TOLERANCES}"
        for size in sizes:
            plain, *runs = [
                self.run(size, load, name, tol, dtype)
                for name, tol in [("plain", PLAIN_TOL), *((method, tol) for tol in TOLERANCES)]
            ]
            rows = {
                "products": [result.products.sum() / plain[0].products.sum() for result, _ in runs],
                "time": [seconds / plain[1] for _, seconds in runs],
            }
            for number in numbers if size in SIZES else ():
                first, *times = PAPER[number][SIZES.index(size)]
                rows[f"paper {number}"] = np.divide(times, first)
            cells = (f"{name} {' '.join(f'{x:.2f}' for x in row)}" for name, row in rows.items())
            yield f"  {size[0]:>4}+{size[1]:<4} " + " | ".join(cells)

    def figure(self, number, size):
        load, method, dtype = TABLES[FIGURES[number]] if FIGURES[number] else ("0.65 to 1.05", "detection", "float64")
        figure, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
        exact = self.run(size, load, "auto", 1e-9)[0].mean_in_system
        for name, tol in [("plain", PLAIN_TOL), *((method, tol) for tol in TOLERANCES)]:
            result = self.run(size, load, name, tol, dtype)[0]
            values = result.products if number < 6 else np.maximum(abs(result.mean_in_system / exact - 1), 1e-10)
            axes.plot(np.arange(1, 289) / 12, values, lw=1, label="no detection" if name == "plain" else f"tol {tol:g}")
        axes.set(xlabel="hour", ylabel="products in the step" if number < 6 else "relative error of E[N]")
        axes.set(title=f"Figure {number}: {method}, {dtype}, {size[0]}+{size[1]}, load {load}", xlim=(0, 24))
        axes.set_yscale("linear" if number < 6 else "log")
        figure.legend(loc="outside right center")
        return figure


def _stored_matrix_seconds(servers, room):
    """The time of one product by BLAS."""
    size, rate = servers + room + 1, 0.85 * servers
    death, birth = np.minimum(np.arange(size), servers), np.append(np.full(size - 1, rate), 0)
    band = np.asfortranarray(np.array([death, rate + servers - birth - death, birth]) / (rate + servers))
    vector, count = np.full(size, 1 / size), 12 * poisson_weights(rate + servers, 1e-5).right
    started = time.perf_counter()
    for _ in range(count):
        blas.dgbmv(size, size, 1, 1, 1.0, band, vector)
    return (time.perf_counter() - started) / count

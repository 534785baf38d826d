"""`decompose` and `decompose_many` beside lmfit, which is started at the truth, and photutils."""

import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import gapjax
from experiments.off_grid import bells
from experiments.scores import Score
from gapjax import atoms

FWHM = np.log(256) ** 0.5
"""Of a Gaussian, in standard deviations."""

DOUBLETS = 20
ROWS = 1000
SPOTS, SIDE, SPOT_WIDTH = 60, 128, 3.0


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """CPU seconds on one thread, and the answer."""
    with threadpool_limits(1):
        start = time.process_time()
        answer = call()
        return time.process_time() - start, answer


def _lmfit_peaks(count: int) -> Any:
    from lmfit.models import ConstantModel, GaussianModel

    return sum((GaussianModel(prefix=f"p{k}_") for k in range(count)), ConstantModel())


def _start(parameters: Any, at: Any, width: Any, height: Any, offset: float) -> Any:
    """lmfit's amplitude is the area."""
    for k, (center, sigma, top) in enumerate(zip(at, np.divide(width, FWHM), height, strict=True)):
        area = top * sigma * (2 * np.pi) ** 0.5
        for name, value in ("center", center), ("sigma", sigma), ("amplitude", area):
            parameters[f"p{k}_{name}"].value = value
    parameters["c"].value = offset
    return parameters


def tied_doublet(options: Namespace) -> Iterator[Score]:
    """Two lines of one width, a known distance apart, in a fitted ratio, on an offset."""
    t, peer = np.linspace(80, 92, 240), _lmfit_peaks(2)
    model = atoms.peaks(t).multiplet(offsets=[1.2], ratios=[(0.3, 1)])
    start = _start(peer.make_params(), [85, 86.2], [1.1, 1.1], [1, 0.7], 0.2)
    start.add("ratio", value=0.7)
    start["p1_center"].set(expr="p0_center + 1.2")
    start["p1_sigma"].set(expr="p0_sigma")
    start["p1_amplitude"].set(expr="ratio * p0_amplitude")
    start.add("area", expr="p0_amplitude + p1_amplitude")
    names = {"position": "p0_center", "width": "p0_fwhm", "amplitude": "p0_height"}
    names |= {"ratio_1": "ratio", "area": "area"}
    apart, ratios, seconds = [], [], []
    for trial in range(DOUBLETS):
        noise = 0.02 * np.random.default_rng([options.seed, trial]).standard_normal(len(t))
        y = [1, 0.7] @ bells(t, [85, 86.2], 1.1) + 0.2 + noise
        ours, found = _timed(lambda y=y: gapjax.decompose(model, y, background="constant", count=1))  # type: ignore[misc]
        theirs, fit = _timed(lambda y=y: peer.fit(y, start, x=t))  # type: ignore[misc]
        table, told = found.table(), fit.params
        apart += [abs(table[a][0] - told[b].value) / told[b].stderr for a, b in names.items()]
        ratios += [table[f"{a}_std"][0] / told[b].stderr for a, b in names.items()]
        seconds.append(ours / theirs)
    case = "decompose, a tied doublet"
    yield Score(case, "most from lmfit, in standard errors", max(apart), "≤", 0.05)
    yield Score(
        case, "most that a standard error differs", abs(np.subtract(ratios, 1)).max(), "≤", 0.02
    )
    yield Score(case, "time, times lmfit's", float(np.median(seconds)))


def series(options: Namespace) -> Iterator[Score]:
    """One line drifts by two widths, one grows fivefold, and one fades."""
    t, age, peer = np.linspace(400, 700, 400), np.linspace(0, 1, ROWS)[:, None], _lmfit_peaks(3)
    at, widths = [470, 560, 610] + age * [30, 0, 0], [15, 20, 24]
    heights = [0.8, 0.2, 1] + age * [0, 0.8, -0.7]
    Y = np.array([own @ bells(t, places, widths) for own, places in zip(heights, at, strict=True)])
    Y += 0.1 + 0.02 * np.random.default_rng(options.seed).standard_normal(Y.shape)
    start = peer.make_params()

    def loop() -> np.ndarray:
        each = zip(Y, at, heights, strict=True)
        fits = (
            peer.fit(y, _start(start, places, widths, own, 0.1), x=t) for y, places, own in each
        )
        return np.array([[fit.params[f"p{k}_center"].value for k in range(3)] for fit in fits])

    many = gapjax.decompose_many
    ours, found = _timed(lambda: many(atoms.peaks(t), Y, background="constant", progress=False))
    theirs, told = _timed(loop)
    error = np.linalg.norm(found.parameters["position"] - at) / np.linalg.norm(told - at)
    case = f"decompose_many, {ROWS:,} spectra"
    yield Score(case, "time, s", ours)
    yield Score(case, "time, times lmfit's loop's", ours / theirs, "≤", 0.2)
    yield Score(case, "error, times lmfit's", float(error), "≤", 1.05)


def spots(options: Namespace) -> Iterator[Score]:
    """photutils is told the width, the offset and the noise. `decompose` is told the width."""
    from photutils.detection import DAOStarFinder
    from photutils.psf import CircularGaussianPRF, PSFPhotometry, SourceGrouper

    rng, pixels = np.random.default_rng(options.seed), np.arange(float(SIDE))
    places = np.empty((0, 2))
    while len(places) < SPOTS:
        place = rng.uniform(4, SIDE - 5, 2)
        if all(np.hypot(*(places - place).T) > 2 * SPOT_WIDTH):
            places = np.r_[places, [place]]
    down, across = (bells(pixels, each, SPOT_WIDTH) for each in places.T)
    y = down.T * rng.uniform(0.2, 1, SPOTS) @ across + 1 + 0.01 * rng.standard_normal((SIDE, SIDE))

    def peer() -> np.ndarray:
        finder, shape = (
            DAOStarFinder(0.05, SPOT_WIDTH, min_separation=SPOT_WIDTH),
            CircularGaussianPRF(fwhm=SPOT_WIDTH),
        )
        grouper = SourceGrouper(2 * SPOT_WIDTH)
        table = PSFPhotometry(shape, 7, finder=finder, grouper=grouper, aperture_radius=4)(y - 1)
        return np.c_[table["y_fit"], table["x_fit"]]

    def ours() -> np.ndarray:
        found = gapjax.decompose(atoms.spots(y.shape, width=SPOT_WIDTH), y, background="constant")
        return np.c_[found.parameters["row"], found.parameters["column"]]

    peer()  # its first call imports more
    runs, case = {"decompose": _timed(ours), "photutils": _timed(peer)}, f"decompose, {SPOTS} spots"
    for name, (_, found) in runs.items():
        misses = np.linalg.norm(found[:, None] - places, axis=2).min(0)
        yield Score(case, f"{name}: spots reported", len(found))
        yield Score(case, f"{name}: rms error, pixels", float(np.sqrt(np.mean(misses**2))))
    yield Score(case, "time, s", runs["decompose"][0])
    yield Score(
        case, "time, times photutils'", runs["decompose"][0] / runs["photutils"][0], "≤", 30
    )

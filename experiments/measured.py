"""gapjax beside the field's own tools on measured data, and the picture at the top of the README.

The data stays in the packages that publish it. Those are never imported, so they need none of their
own dependencies:

    pip install ".[measured]" && pip install --no-deps chemotools radvel ramanchada2
"""

import argparse
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

import gapjax
from experiments import runs, tables
from experiments.tables import Row
from gapjax import atoms, operators

POLYSTYRENE = np.array([620.9, 795.8, 1001.4, 1031.8, 1155.3, 1450.5, 1583.1, 1602.3])
"""The Raman lines that ASTM E1840 certifies in the range below, in 1/cm."""

SHIFTS = (560, 1700)
SPECTRA = [
    "PST10_iR785_OP02_50000msx2.txt",
    "PST10_iR532_Probe_100_3000msx7.txt",
    "PST02_iRPlus785_Z050_100_3200ms.txt",
    "PST02_iRPlus532_Z050_100_2500msx5.txt",
]
"""One from each of the four spectrometers in ramanchada2."""

PERIODS = np.array([1198.5, 75.77, 41.76, 12.46])
"""Those of the four known planets of HD 164922, in days. Two were found with this data."""

JITTER = 2.0
"""The star's own unsteadiness in m/s, which both tools add to the error of each velocity."""


def packaged(package: str, name: str) -> Path:
    """A data file of an installed package."""
    try:
        return next(Path(str(f.locate())) for f in metadata.files(package) or [] if f.name == name)
    except metadata.PackageNotFoundError:
        raise SystemExit(
            f"this needs the data of {package}: pip install --no-deps {package}"
        ) from None


def raman_spectrum(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The shifts and the counts. B&W Tek writes settings and a table, and Horiba two columns."""
    lines = packaged("ramanchada2", name).read_text("latin1").replace(",", ".").splitlines()
    header = next((i for i, line in enumerate(lines) if line.startswith("Pixel;")), None)
    if header is None:
        shift, counts = np.loadtxt(lines).T
    else:
        shift, counts = np.genfromtxt(lines[header + 1 :], delimiter=";", usecols=(3, 7)).T
    kept = (SHIFTS[0] < shift) & (shift < SHIFTS[1])
    return shift[kept], counts[kept]


def raman_lines(shift: np.ndarray, counts: np.ndarray) -> gapjax.Components:
    return gapjax.decompose(atoms.peaks(shift, "voigt"), counts, background="smooth", positive=True)


def picked_and_fitted(shift: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The usual recipe: subtract an arPLS baseline, pick the prominent peaks, and fit each."""
    from lmfit.models import PseudoVoigtModel
    from pybaselines import Baseline

    rest = counts - Baseline(shift).arpls(counts)[0]
    peaks, facts = signal.find_peaks(rest, prominence=0.01 * rest.max(), width=2)
    positions, model = [], PseudoVoigtModel()
    for peak, width in zip(peaks, facts["widths"], strict=True):
        near = abs(np.arange(rest.size) - peak) <= max(width, 3)
        start = model.guess(rest[near], x=shift[near])
        positions.append(model.fit(rest[near], start, x=shift[near]).params["center"].value)
    return np.array(positions)


def raman(seed: int) -> list[Row]:
    """Which certified lines are found, and how far off they are once the axis is calibrated."""
    tools: dict[str, Callable[..., np.ndarray]] = {
        "decompose": lambda *spectrum: np.asarray(raman_lines(*spectrum).parameters["position"]),
        "pybaselines, find_peaks and lmfit": picked_and_fitted,
    }
    rows = []
    for tool, positions_in in tools.items():
        errors, reported = [], []
        for name in SPECTRA:
            found = positions_in(*raman_spectrum(name))
            nearest = found[abs(found[:, None] - POLYSTYRENE).argmin(axis=0)]
            hit = abs(nearest - POLYSTYRENE - np.median(nearest - POLYSTYRENE)) < 4
            calibration = np.polynomial.Polynomial.fit(nearest[hit], POLYSTYRENE[hit], 1)
            errors += list(calibration(nearest[hit]) - POLYSTYRENE[hit])
            reported.append(found.size)
        figures = {"certified lines found, of 32": len(errors), "lines reported": sum(reported)}
        rows += scored(tool, figures | {"rms error in 1/cm": rms(np.array(errors))})
    return rows


def planets(seed: int) -> list[Row]:
    """Which known planets are found in 401 radial velocities from three instruments."""
    table = np.genfromtxt(
        packaged("radvel", "164922_fixed.txt"), dtype=None, names=True, encoding=None
    )
    time, velocity, variance = table["time"], table["mnvel"], table["errvel"] ** 2 + JITTER**2
    offsets, band = 1.0 * (table["tel"][:, None] == np.unique(table["tel"])), (1 / 7000, 0.4)
    tones = atoms.tones(time, frequency=band)
    found = gapjax.decompose(tones, velocity, background=offsets, weights=1 / variance)
    rows = []
    for tool, frequencies in {
        "decompose": np.asarray(found.parameters["frequency"]),
        "Astropy's Lomb-Scargle": prewhitened(time, velocity, variance**0.5, offsets, band),
    }.items():
        is_near = abs(frequencies[:, None] - 1 / PERIODS) < 0.5 / np.ptp(time)
        figures = {"planets found, of 4": is_near.any(axis=0).sum()}
        rows += scored(tool, figures | {"other periods": (~is_near.any(axis=1)).sum()})
    return rows


def prewhitened(
    time: np.ndarray, y: np.ndarray, std: np.ndarray, columns: np.ndarray, band: tuple[float, float]
) -> np.ndarray:
    """Fits the periodogram's highest peak and looks again, to a false alarm probability of 1%."""
    from astropy.timeseries import LombScargle

    found, limits = list[float](), {"minimum_frequency": band[0], "maximum_frequency": band[1]}
    while True:
        rest = y - columns @ np.linalg.lstsq(columns / std[:, None], y / std)[0]
        periodogram = LombScargle(time, rest, std)
        frequency, power = periodogram.autopower(samples_per_peak=20, **limits)
        if periodogram.false_alarm_probability(power.max(), **limits) > 0.01:
            return np.array(found)
        found.append(frequency[power.argmax()])
        phase = 2 * np.pi * found[-1] * time
        columns = np.column_stack([columns, np.cos(phase), np.sin(phase)])


def glucose(seed: int) -> list[Row]:
    """Glucose in 21 prepared samples from their infrared spectra, each predicted from the other 20.

    The ends of a spectrum are mostly noise, so a chemist would cut it to the bands of sugars first.
    """
    table = np.loadtxt(packaged("chemotools", "train_spectra.csv"), delimiter=",")
    amounts = np.loadtxt(packaged("chemotools", "train_hplc.csv"), skiprows=1)
    ranges = {"whole spectra": slice(None), "950 to 1550/cm": abs(table[0] - 1250) <= 300}
    return [
        row
        for name, kept in ranges.items()
        for row in regressions(table[1:, kept], amounts, f"g/l, {name}")
    ]


def regressions(X: np.ndarray, y: np.ndarray, unit: str) -> list[Row]:
    """The leave-one-out error. A peer gets the better of raw and standardised columns."""
    from sklearn.cross_decomposition import PLSRegression
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import GridSearchCV, cross_val_predict
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    from gapjax.sklearn import GapRegressor

    sizes = {"n_components": range(1, 11)}
    pls = GridSearchCV(PLSRegression(scale=False), sizes, scoring="neg_mean_squared_error")
    tools = {"solve": [GapRegressor()]}
    for tool, peer in {"LassoCV": LassoCV(), "partial least squares": pls}.items():
        tools[tool] = [peer, make_pipeline(StandardScaler(), peer)]
    rows = []
    for tool, models in tools.items():
        # The lasso warns of the smallest penalties on its path.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            error = min(rms(cross_val_predict(model, X, y, cv=len(y)) - y) for model in models)
        rows += scored(tool, {f"rms error in {unit}": error})
    return rows


def smoothing(seed: int) -> list[Row]:
    """Five Raman spectra at a fifth of the laser's power, against the mean of five at full power.

    The filter gets the window and the degree that come closest to that mean.
    """

    def repeats(power: str) -> np.ndarray:
        names = (f"0_5A_P_iRaman785_Probe_{power}_6000msx5ac_{i}.txt" for i in range(1, 6))
        return np.array([raman_spectrum(name)[1] for name in names])

    faint, bright = repeats("20(46mW)"), repeats("100(292mW)").mean(axis=0)
    columns = np.column_stack([bright, np.ones_like(bright)])
    truth = (columns @ np.linalg.lstsq(columns, faint.T)[0]).T
    settings = [(window, degree) for window in range(5, 42, 2) for degree in (2, 4)]
    filtered = min(rms(signal.savgol_filter(faint, *pair) - truth) for pair in settings)
    errors = {"restore": rms(np.array(list(map(restored, faint))) - truth)}
    errors |= {"Savitzky-Golay": filtered, "as measured": rms(faint - truth)}
    return [row for tool in errors for row in scored(tool, {"rms error in counts": errors[tool]})]


def depth_map() -> np.ndarray:
    """Disparities in pixels, scanned with structured light. NaN is where the scan saw nothing."""
    from skimage import data

    scan = data.stereo_motorcycle()[2][100:356, 400:656]
    return np.where(np.isfinite(scan), scan, np.nan)


def restored(image: np.ndarray) -> np.ndarray:
    """Without its noise, and with each NaN filled in."""
    known = ~np.isnan(image)
    return np.asarray(gapjax.restore(operators.sample(known), image[known], image.shape).x)


def depth(seed: int) -> list[Row]:
    """The error on the half of a depth map's pixels that is held back, at random."""
    from skimage.restoration import inpaint_biharmonic

    scan = depth_map()
    held = ~np.isnan(scan) & (np.random.default_rng(seed).random(scan.shape) < 0.5)
    shown = np.where(held, np.nan, scan)
    rows = []
    for tool, x in {
        "restore": restored(shown),
        "biharmonic inpainting": inpaint_biharmonic(np.nan_to_num(shown), np.isnan(shown)),
    }.items():
        error = (x - scan)[held]
        rows += scored(tool, {"rms error in pixels": rms(error), "mean error": abs(error).mean()})
    return rows


def mri(seed: int) -> list[Row]:
    """How much noise leaves the first of two scans of a brain, as the second one tells.

    Their noises are independent, so ‖x̂ − y₂‖² = ‖x̂ − x‖² + ‖y₁ − y₂‖²/2 on average.
    """
    import nibabel
    from skimage import restoration

    scans = nibabel.Nifti1Image.from_filename(packaged("nibabel", "example4d.nii.gz")).get_fdata()
    first, second = np.moveaxis(scans[42:86, 20:68, 6:18], -1, 0)  # a box inside the brain
    noise, sigma = rms(first - second) ** 2 / 2, restoration.estimate_sigma(first)
    rows = []
    for tool, x in {
        "restore": restored(first),
        "non-local means": restoration.denoise_nl_means(first, 3, 5, 0.8 * sigma, sigma=sigma),
    }.items():
        rows += scored(tool, {"gain in dB": 10 * np.log10(noise / (rms(x - second) ** 2 - noise))})
    return rows


def rms(error: np.ndarray) -> float:
    return float(np.sqrt(np.mean(error**2)))


def scored(tool: str, figures: dict) -> list[Row]:
    return [{"tool": tool, "figure": name, "value": value} for name, value in figures.items()]


def showcase() -> Figure:
    """A Raman spectrum split into its lines, and a depth map with its holes filled."""
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    ax, *panels = figure.subplots(1, 3, width_ratios=[2, 1, 1])
    shift, counts = raman_spectrum(SPECTRA[2])
    # A spline would take the broad bands for itself, so the background is a parabola.
    lines, parabola = atoms.peaks(shift, "voigt", width=(2, 100)), np.vander(shift, 3)
    found = gapjax.decompose(lines, counts, background=parabola, positive=True)
    each = lines(**{name: found.parameters[name] for name in lines.ranges})
    curves = found.background + found.parameters["amplitude"][:, None] * each
    ax.plot(shift, counts, ".", color="0.6", markersize=3, label="measured")
    ax.plot(shift, curves.T, color="tab:blue", lw=0.5)[0].set_label("lines")
    ax.plot(shift, found.background, color="tab:orange", label="background, a parabola")
    ax.plot(shift, found.fit, color="black", lw=0.9, label="fit")
    ax.set(xlabel="Raman shift, 1/cm", ylabel="counts", yscale="log")
    ax.set_title(f"decompose: {found.count} lines in a spectrum of polystyrene", fontsize="medium")
    ax.legend(loc="upper right")
    scan = depth_map()
    pictures = {"a depth scan, with its holes in white": scan, "restore": restored(scan)}
    for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
        panel.imshow(picture, vmin=np.nanmin(scan), vmax=np.nanmax(scan))
        panel.set_title(title, fontsize="medium")
        panel.set_axis_off()
    return figure


PARTS = {part.__name__: part for part in (raman, planets, glucose, smoothing, depth, mri)}


def make(run: runs.Run) -> None:
    """Writes measured.csv and showcase.png."""
    path = (run.out or runs.ROOT / "experiments" / "results") / "measured.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    wanted = [*PARTS, "showcase"] if run.only is None else run.only
    rows = tables.read_cells(path) if path.exists() else []
    for name in [name for name in PARTS if name in wanted]:
        fresh = [{"data": name, **row} for row in PARTS[name](run.seed)]
        for row in fresh:
            print(f"{name:<10}{row['tool']:<36}{row['figure']:<36}{row['value']:.3g}")
        rows = [row for row in rows if row["data"] != name] + fresh
        tables.write(path, sorted(rows, key=lambda row: list(PARTS).index(row["data"])))
    if "showcase" in wanted:
        run.save("showcase", showcase())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=[*PARTS, "showcase"], help="run only these")
    parser.add_argument("--seed", type=runs.seed, default=0, help="picks the held-back pixels")
    parser.add_argument("--out", type=Path, help="a folder for the table and the picture")
    make(runs.Run(**vars(parser.parse_args())))

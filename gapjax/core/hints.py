"""What a solver noticed about the data, and the option that deals with each."""

import enum


class Hint(enum.IntFlag):
    """The bits of `Solution.hints`. They are pickled, so each keeps its value."""

    BASELINE = 1
    COLOURED = 2
    COUNTS = 4
    OFF_GRID = 8
    UNPREDICTED = 16
    MISFIT = 32
    NO_MEAN = 64
    CUT_FRAME = 128
    WRONG_OPERATOR = 256
    OFF_AXIS = 512
    TRUNCATED = 1024
    RADIANS = 2048
    BARS = 4096


IMAGE_FAULTS = (
    Hint.UNPREDICTED
    | Hint.MISFIT
    | Hint.NO_MEAN
    | Hint.WRONG_OPERATOR
    | Hint.OFF_AXIS
    | Hint.TRUNCATED
    | Hint.RADIANS
)
"""Each of these is a reason for `restore` to call its fit poor."""

ADVICE = {
    Hint.BASELINE: (
        'The atoms seem to be tracing a baseline: try background="smooth", or "constant".'
    ),
    Hint.COLOURED: (
        "The residual is far from white: try noise=gapjax.noise.coloured(), or "
        'background="smooth" if y drifts.'
    ),
    Hint.COUNTS: (
        "The residual grows with the signal: if y counts events, try noise=gapjax.noise.poisson()."
    ),
    Hint.OFF_GRID: (
        "Neighbouring atoms seem to share one component that lies between them: gapjax.decompose "
        "finds components without a grid."
    ),
    Hint.UNPREDICTED: (
        "x hardly predicts readings that it was not shown, or there are too few to tell. Check "
        "that A and y belong together, and the order of y."
    ),
    Hint.MISFIT: (
        "x misses y by over three times the noise. Check any noise_std and positive=True; if a few "
        "readings are grossly wrong, try noise=gapjax.noise.outliers()."
    ),
    Hint.NO_MEAN: (
        "A does not measure the mean of x. A Fourier mask needs frequency zero, and centered=True "
        "if that lies in its middle."
    ),
    Hint.CUT_FRAME: (
        "y looks cut from a larger scene, which this convolution does not allow for, so the "
        'readings near its edge were left out. mode="valid" on a larger shape would use them.'
    ),
    Hint.WRONG_OPERATOR: (
        "x misses y by far more than y's own roughness shows of noise, so A does not describe y. "
        "Check the order of y (it may be transposed), and A's angles, trajectory or coil maps."
    ),
    Hint.OFF_AXIS: (
        "The sinogram is symmetric about another cell than A's axis of rotation: give radon "
        "center=operators.find_center(sinogram, angles)."
    ),
    Hint.TRUNCATED: (
        "The sinogram does not fall to 0 at the edge of the detector. If the sample is wider than "
        "that, restore a shape that holds all of it; if y is counts, pass -log(counts / flat)."
    ),
    Hint.BARS: (
        "y has bars of one level that the blur did not cross, so they were left out. x under them "
        "is a guess: crop them."
    ),
    Hint.RADIANS: "The angles span at most 2π degrees. If they are radians, convert them.",
}


def advice(hints: int) -> str:
    """A sentence for each bit that is set."""
    return " ".join(sentence for hint, sentence in ADVICE.items() if hints & hint)

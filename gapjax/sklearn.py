"""Sparse regression and classification for scikit-learn, with nothing to tune."""

import inspect
import warnings
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
from scipy.special import log_expit, log_softmax

from gapjax.core import devices
from gapjax.core.solution import Status
from gapjax.core.threads import blas_threads_for
from gapjax.inference.classes.propagation import log_chance
from gapjax.solvers.classification import classify
from gapjax.solvers.design import design
from gapjax.solvers.options import check_flag
from gapjax.solvers.regression import ErrorBars, Fit, regress

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "gapjax.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["GapClassifier", "GapRegressor"]

_OF_SOLVE = "noise_std", "correlation", "block_size", "groups", "escalate", "positive", "sparse"
_SELECTORS = "sklearn.feature_selection."
_DROPPING_COLUMNS = f"{_SELECTORS}_rfe", f"{_SELECTORS}_sequential"
_L1_THRESHOLD = 1e-5


class _SparseLinearModel(BaseEstimator):
    """What the estimators share: the table, the kept features, and what is found of each."""

    keep: Any

    def _table(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        dtypes = [np.float64, np.float32]
        return validate_data(self, X, y, accept_sparse="csr", dtype=dtypes, **checks)

    def _new_table(self, X: Any) -> Any:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, accept_sparse="csr", reset=False)

    def _labels(self) -> np.ndarray:
        return getattr(self, "feature_names_in_", np.arange(self.n_features_in_))

    def _kept(self) -> np.ndarray:
        keep = _kept(self.keep, self._labels())
        if keep.size and _is_called_from(_DROPPING_COLUMNS):
            raise ValueError(
                "keep would drift to other columns as this selector drops some. Use "
                "SelectFromModel, which fits once and keeps them, or leave out keep"
            )
        return keep

    def _store(self, fits: list[Fit], which: int | slice, dtype: Any) -> Any:
        """Sets the attributes of `which` fits, and returns all their solutions as one."""
        each = [fit.solution for fit in fits]
        for status in {Status(int(solution.status)) for solution in each} - {Status.CONVERGED}:
            if status not in (Status.ITERATION_LIMIT, Status.POOR_FIT):
                raise ValueError(f"{type(self).__name__} found no coefficients: {status.message}")
            warnings.warn(status.message, ConvergenceWarning, stacklevel=3)
        found, labels = jax.tree.map(lambda *fields: np.stack(fields), *each), self._labels()
        self.coef_ = found.x.astype(dtype)[which]
        self.coef_std_ = found.std.astype(dtype)[which]
        self.support_ = found.support[which]
        self.detector_ = found.detector[which]
        self.credible_sets_ = [[labels[members] for members in fit.sets] for fit in fits][which]
        return found

    # SelectFromModel has no hook for an estimator that selects for itself. It keeps coefficients
    # above their mean size, or above 1e-5 if the penalty is "l1", and in some units either rule
    # drops true features. So it selects `support_` only if it is shown other numbers than the user.

    @property
    def coef_(self) -> np.ndarray:
        if "coef_" not in vars(self):
            raise AttributeError(f"{type(self).__name__} has no coef_ before it is fitted")
        coef = vars(self)["coef_"]
        return _for_selection(coef, self.support_) if _is_for_a_selector() else coef

    @coef_.setter
    def coef_(self, value: np.ndarray) -> None:
        self.__dict__["coef_"] = value

    def __getattr__(self, name: str) -> Any:
        return "l1" if name == "penalty" and _is_for_a_selector() else self.__getattribute__(name)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class GapRegressor(MultiOutputMixin, RegressorMixin, _SparseLinearModel):
    """Sparse linear regression with nothing to tune: `gapjax.solve`, with X in the place of A.

    It runs on NumPy and SciPy, in float64 whatever JAX's own setting is. A float32 X gives float32
    coefficients.

    Args:
        fit_intercept: Whether to fit a constant term, which is never pruned.
        noise_std: The standard deviation of the noise in y; 0 for none. By default it is learned.
        correlation: The correlation of the coefficients: an (n_features, n_features) array, or a
            structure from `gapjax.correlation`.
        block_size: Features are used in aligned blocks of this length.
        groups: A label for each feature. A prior is learned for each label.
        escalate: False forbids the engines that strongly correlated features need.
        positive: No coefficient is negative. The intercept may be.
        joint: The columns of a 2-D y all use the same features.
        keep: Features that are always in the model, as names, column numbers or a boolean mask.
            Like the intercept, they are not shrunk and may have either sign.
        sparse: `coef_` is the best fit on `support_` and exactly 0 elsewhere.

    Attributes:
        coef_: Shape (n_features,). For a 2-D y, this and all below have a row for each target.
        coef_std_: The posterior standard deviation of each coefficient.
        intercept_: The constant term; 0 without `fit_intercept`.
        support_: Which features are switched on, boolean (n_features,).
        detector_: How far each is switched on, in [0, 1].
        credible_sets_: Groups of near copies that each hold a true feature with probability 0.95,
            as a list of arrays: of names if X had them, and otherwise of column numbers.
        noise_std_: The noise level in a sample of weight 1, given or learned.
        verified_: Whether a few features reproduce y to rounding error.
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        noise_std: float | None = None,
        correlation: Any = None,
        block_size: int | None = None,
        groups: Any = None,
        escalate: bool = True,
        positive: bool = False,
        joint: bool = False,
        keep: Any = None,
        sparse: bool = False,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.noise_std = noise_std
        self.correlation = correlation
        self.block_size = block_size
        self.groups = groups
        self.escalate = escalate
        self.positive = positive
        self.joint = joint
        self.keep = keep
        self.sparse = sparse

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled fewer parameters, and the error bars under another name."""
        state = {"positive": False, "joint": False, "keep": None, "sparse": False} | state
        if "_doubt" in state:
            state["_error_bars"] = ErrorBars(*state.pop("_doubt"))
        super().__setstate__(state)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits y of shape (n_samples,) or (n_samples, n_targets).

        Sample i has noise of variance noise_std²/sample_weight[i].
        """
        centre, joint = (
            check_flag(getattr(self, name), name) for name in ("fit_intercept", "joint")
        )
        X, y = self._table(X, y, multi_output=True, y_numeric=True, ensure_min_samples=1 + centre)
        y = y.toarray() if scipy.sparse.issparse(y) else y
        targets, weights = y.reshape(len(y), -1).astype(float), _weights(sample_weight, len(y))
        keep, options = self._kept(), {name: getattr(self, name) for name in _OF_SOLVE}
        with blas_threads_for(X.shape):
            problem = design(X, targets, weights, centre, dense=self.correlation is not None)
        precision = devices.in_float64() if X.dtype == np.float64 else jax.enable_x64(False)
        with precision, blas_threads_for(problem.A.shape):
            fits, error_bars = regress(problem, keep, np.finfo(X.dtype).eps, joint, **options)
        which = 0 if y.ndim == 1 else slice(None)
        found = self._store(fits, which, X.dtype)
        intercept = problem.y_mean - found.x.astype(X.dtype) @ problem.X_mean
        self.intercept_ = intercept.astype(X.dtype)[which]
        self.noise_std_ = found.noise_std.astype(X.dtype)[which]
        self.verified_ = found.verified[which]
        self._error_bars = error_bars
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """X @ coef_.T + intercept_; with `return_std`, also the deviation of a new y about it."""
        X = self._new_table(X)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        variance = self._error_bars.variance(X.astype(float), self.noise_std_)
        return mean, np.sqrt(variance).reshape(mean.shape).astype(mean.dtype)


class GapClassifier(ClassifierMixin, _SparseLinearModel):
    """Sparse logistic regression with nothing to tune: a label is the sign of Xx + noise.

    The probabilities allow for the uncertainty in the coefficients. More than two classes are
    fitted one against the rest. It runs on NumPy and SciPy, in float64.

    Args:
        fit_intercept: Whether to fit a constant term, which is never pruned.
        keep: Features that are always in the model, as names, column numbers or a boolean mask.

    Attributes:
        classes_: The labels, sorted.
        coef_: In log odds: shape (1, n_features) for two classes, and else a row for each class.
            All below have the same rows.
        coef_std_: The posterior standard deviation of each coefficient.
        intercept_: The constant term; 0 without `fit_intercept`.
        support_: Which features are switched on, boolean.
        detector_: The probability that each has an effect.
        credible_sets_: Groups of near copies that each hold a true feature with probability 0.95.
    """

    def __init__(self, *, fit_intercept: bool = True, keep: Any = None) -> None:
        self.fit_intercept = fit_intercept
        self.keep = keep

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits labels of any kind. A sample of weight w counts as w copies of it."""
        centre = check_flag(self.fit_intercept, "fit_intercept")
        X, y = self._table(X, y)
        check_classification_targets(y)
        counts, keep = _weights(sample_weight, len(y)), self._kept()
        classes, numbers = np.unique(y, return_inverse=True)
        if not counts.all():
            X, numbers, counts = (a[np.flatnonzero(counts)] for a in (X, numbers, counts))
        if np.ptp(numbers) == 0:
            only = classes.tolist()[numbers[0]]
            raise ValueError(f"the samples are all of one class, {only!r}; it takes two or more")
        targets = [np.where(numbers == number, 1.0, -1) for number in range(len(classes))]
        with blas_threads_for(X.shape):
            each = [classify(X, y, counts, centre, keep) for y in targets[len(classes) == 2 :]]
        fits, intercepts, self._error_bars = zip(*each, strict=True)
        self._store(list(fits), slice(None), X.dtype)
        self.classes_, self.intercept_ = classes, np.array(intercepts, X.dtype)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log odds of each class against the rest; for two classes, of the second.

        They are X @ coef_.T + intercept_, drawn towards 0 as far as that is unsure.
        """
        X = self._new_table(X).astype(float)
        means = (X @ self.coef_.T + self.intercept_).T
        variances = (bars.of_the_mean(X, 1)[:, 0] for bars in self._error_bars)
        pairs = zip(means, variances, strict=True)
        odds = np.column_stack([log_chance(m, v) - log_chance(-m, v) for m, v in pairs])
        return odds[:, 0] if len(means) == 1 else odds

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`, shape (n_samples, n_classes)."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        odds = self.decision_function(X)
        return log_softmax(log_expit(np.column_stack([-odds, odds]) if odds.ndim == 1 else odds), 1)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class of each sample."""
        odds = self.decision_function(X)
        return self.classes_[(odds > 0).astype(int) if odds.ndim == 1 else odds.argmax(1)]


def _is_called_from(modules: tuple[str, ...]) -> bool:
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") not in modules:
        frame = frame.f_back
    return frame is not None


def _is_for_a_selector() -> bool:
    """Whether a selector, or its `importance_getter`, reads the attribute which calls this."""
    frame, modules = inspect.currentframe(), []
    for _ in range(4):
        modules.append(frame.f_globals.get("__name__", "") if frame else "")
        frame = frame and frame.f_back
    reader, its_caller = modules[2:]
    return reader.startswith(_SELECTORS) or its_caller == f"{_SELECTORS}_base"


def _for_selection(coef: np.ndarray, support: np.ndarray) -> np.ndarray:
    """0 off the support, and on it above SelectFromModel's threshold, in the same order of size."""
    sizes, safe = abs(coef.astype(float)) * support, 2 * _L1_THRESHOLD
    if 0 < sizes.max() < safe:  # y is in small units
        sizes /= sizes.max()
    return np.copysign(np.where(sizes < safe, (sizes + safe) / 2, sizes), coef) * support


def _kept(keep: Any, labels: np.ndarray) -> np.ndarray:
    """The column numbers that `keep` stands for, where X's columns have these labels."""
    entries = [] if keep is None else list(keep) if np.iterable(keep) else [keep]
    entries = [keep] if isinstance(keep, str) else entries
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if len(entries) != len(labels):
            raise ValueError(f"keep is a mask of {len(entries)}, but X has {len(labels)} features")
        return np.flatnonzero(entries)
    numbers = {name: number for number, name in enumerate(labels) if isinstance(name, str)}
    for entry in entries:
        if isinstance(entry, str):
            if entry not in numbers:
                reason = "no such column" if numbers else "no column names; give column numbers"
                raise ValueError(f"keep names {str(entry)!r}, but X has {reason}")
        elif not isinstance(entry, int | np.integer) or isinstance(entry, bool):
            raise TypeError(f"keep must hold names, column numbers or a mask, not {entry!r}")
        elif not -len(labels) <= entry < len(labels):
            raise ValueError(f"keep holds column {entry}, but X has {len(labels)} features")
    return np.unique(np.array([numbers.get(entry, entry) for entry in entries], int) % len(labels))


def _weights(given: Any, count: int) -> np.ndarray:
    if given is None or np.isscalar(given):
        given = np.full(count, 1 if given is None else given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but there are {count} samples")
    if (weights < 0).any():
        raise ValueError(f"sample_weight must be at least 0, but it holds {weights.min():g}")
    if not weights.any():
        raise ValueError("every sample_weight is zero, which leaves no sample")
    return weights

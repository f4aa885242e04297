"""What `tune` returns."""

import dataclasses

import numpy as np

from jaxspec.estimators.estimator import Estimator
from jaxspec.estimators.planned import plan_of
from jaxspec.results.printing import Table


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning(Table):
    """The result of `tune`. Errors are in the order of the covariance, and come from fresh draws.

    Attributes:
        estimator: The tuned estimator.
        history: The `"loss"` and each scalar parameter at every step of the last descent.
        errors_before: The errors of the estimator that was given.
        errors_after: Those of the tuned one.
        mode_counting: The errors that counting modes would give.
    """

    estimator: Estimator
    history: dict[str, np.ndarray]
    errors_before: np.ndarray
    errors_after: np.ndarray
    mode_counting: np.ndarray

    def columns(self) -> dict[str, np.ndarray]:
        """The table that is printed.

        Returns:
            The arrays `k`, `before` and `after`. The last two are each bin's errors, as multiples of mode counting.
        """
        k = np.resize(np.repeat(self.estimator.k, plan_of(self.estimator).settings.sectors), len(self.mode_counting))
        return {
            "k": k,
            "before": self.errors_before / self.mode_counting,
            "after": self.errors_after / self.mode_counting,
        }

    def caption(self) -> str:
        """The line above that table, which gives the gain and the tuned settings."""
        before, after = (np.sqrt(np.mean(self.columns()[name] ** 2)) for name in ("before", "after"))
        return (
            f"Errors over mode counting: {before:.3f} before and {after:.3f} after (rms), with "
            f"tapers={self.estimator.tapers}, prewhitener={self.estimator.prewhitener}"
        )

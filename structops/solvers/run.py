"""The options of one call, and the record of its steps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from structops.operators.invertible import CHOICES
from structops.support.arrays import Array, RowMap
from structops.support.errors import ConvergenceWarning, check_option, warn
from structops.support.inputs import as_count, as_nonnegative

METHODS = dict.fromkeys((*CHOICES[:2], "cg", "steepest-descent", "gmres", "cholesky", *CHOICES))
#: The default `maxiter`: enough for a condition number of 1e6 without a preconditioner.
DEFAULT_STEPS = 10_000


class Run:
    def __init__(
        self,
        method: str = "auto",
        rtol: float | None = None,
        maxiter: int | None = None,
        callback: Callable[[Array], object] | None = None,
        progress: bool = False,
    ) -> None:
        if not isinstance(method, str) or method not in METHODS:
            check_option(method, "method", [name for name in METHODS if "+" not in name])
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the iterate; got {callback!r}")
        self.method, self.callback, self.progress = method, callback, progress
        self.rtol = None if rtol is None else as_nonnegative(rtol, "rtol")
        self.maxiter = None if maxiter is None else as_count(maxiter, "maxiter")
        self.history: list[float] = []
        self._presenters: list[RowMap] = []
        self._bar: Any = None

    @contextmanager
    def presenting(self, present: RowMap) -> Iterator[None]:
        """Add a step to the way from an iteration's rows back to the caller's x."""
        self._presenters.append(present)
        try:
            yield
        finally:
            self._presenters.pop()
            if self._bar is not None and not self._presenters:
                self._bar = self._bar.close()

    def limit(self, default: int = DEFAULT_STEPS) -> int:
        return default if self.maxiter is None else self.maxiter

    def observe(self, residual: float, iterates: Callable[[], Array]) -> None:
        self.history.append(residual)
        if self.progress:
            if self._bar is None:
                self._bar = tqdm(total=self.maxiter, desc="structops", unit=" steps")
            self._bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            self._bar.update()
        if self.callback is not None:
            x = iterates()
            for present in reversed(self._presenters):
                x = present(x)
            self.callback(x)

    def warn_stopped(self, method: str, advice: str) -> None:
        steps = len(self.history)
        reached = f" at a relative residual of {self.history[-1]:.1e}" if steps else ""
        warn(
            f"{method} stopped after {steps} steps{reached}, short of its tolerance; {advice}",
            ConvergenceWarning,
        )

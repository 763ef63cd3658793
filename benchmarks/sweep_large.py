"""The large tier of the sweep: random hard families, far beyond the reach of dense LAPACK.

    python benchmarks/sweep_large.py [count] [first seed] [smallest n] [largest n]

Products by SciPy's FFT judge instead. A system counts against the library if its backward error is
above 50 eps, if a method of quadratic time ran, or if it is refused and no vector can be found that
shows a condition number of 1e12.
"""

import sys
import time
import warnings
from collections import Counter
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.signal import fftconvolve
from sweep_minors import EPS, noise

import structops as so
from structops.solvers.factorisations.elimination import Dense
from structops.solvers.factorisations.toeplitz import Levinson, Pivoted

QUADRATIC = Levinson, Pivoted, Dense
FAMILIES = ["random", "decaying", "oscillating", "chirp", "growing", "sparse", "band-limited"]


def entries(rng, family, count, tail, kind):
    """Blocks of shape `tail` for the lags 0 to count - 1."""
    k = np.arange(count, dtype=float).reshape(-1, *[1] * len(tail))
    x, block = noise(rng, (count, *tail), kind), partial(noise, rng, tail, kind)
    match family:
        case "decaying":
            envelope = (1 + k) ** -rng.uniform(0.2, 2) if rng.random() < 0.6 else rng.random() ** k
            return envelope * (x if rng.random() < 0.5 else block())
        case "oscillating":
            waves = sum(block() * np.cos(rng.uniform(0, 3) * k) for _ in range(3))
            return waves * (1 + k) ** -rng.uniform(0, 1) + x * 10 ** rng.uniform(-12, -1)
        case "chirp":
            phase = rng.uniform(0.5, 3, tail) * np.pi * k**2 / count
            return np.exp(1j * phase) if kind is complex else np.cos(phase)
        case "growing":
            return block() * (k / count) ** rng.uniform(0.2, 1.8, tail)
        case "sparse":
            lags = (count ** rng.random(rng.integers(2, 12))).astype(int)
            return np.round(2 * x) * np.isin(k, lags)
        case "band-limited":
            widths = rng.uniform(0.05, 0.5, 2)
            bands = (block() * w * np.sinc(w * k) * np.cos(rng.uniform(0, 3) * k) for w in widths)
            return sum(bands) + (k == 0) * block() * 10 ** rng.uniform(-11, -3)
    return x


def block_product(taps, x, adjoint=False):
    """With the block Toeplitz matrix whose blocks for the lags 1 - n to n - 1 are `taps`."""
    taps = taps[::-1].conj().mT if adjoint else taps
    return fftconvolve(taps, x.reshape(-1, 1, taps.shape[1]), "valid", 0).sum(axis=2).ravel()


def like_product(G, H, x, adjoint=False):
    G, H = (H, G) if adjoint else (G, H)
    inner = fftconvolve(H[::-1].conj(), x[:, None], axes=0)[len(x) - 1 :]
    return fftconvolve(G, inner, axes=0)[: len(x)].sum(axis=1)


def hankel_product(taps, x, adjoint=False):
    return block_product(taps, x[::-1], True) if adjoint else block_product(taps, x)[::-1]


def diagonal_shift(rng, leading):
    """What to add to the diagonal to make it zero or tiny, or a minor of `leading` singular."""
    how = rng.choice(["", "zero diagonal", "tiny diagonal", "planted minor"])
    size = rng.integers(2, len(leading)) if how == "planted minor" else 1
    values = np.linalg.eigvals(leading[:size, :size])
    if leading.dtype.kind == "f" or np.allclose(leading, leading.conj().T):
        values = values[np.abs(values.imag) < 1e-12].real
    if not (how and len(values)):
        return 0.0, "as drawn"
    miss = 10 ** rng.uniform(-16, -6) * (how == "tiny diagonal")
    return miss - rng.choice(values), how


def system(seed, smallest, largest):
    """A description, the operator, its product without structops, and a right-hand side."""
    rng = np.random.default_rng(seed)
    n = int(smallest * (largest / smallest) ** rng.random())
    kind = complex if rng.random() < 0.25 else float
    family = rng.choice(FAMILIES)
    structure = rng.choice(["Toeplitz", "Hankel", "block", "like"], p=[0.6, 0.16, 0.12, 0.12])
    symmetry = rng.choice(["Hermitian", "skew", "general"], p=[0.5, 0.15, 0.35])
    p = rng.choice([2, 3], p=[0.8, 0.2]) if structure == "block" else 1
    n -= n % (2 * p)  # A real skew matrix of odd size is singular.
    corner = 120  # Minors are planted within this many rows.

    if structure == "like":
        tail = (rng.integers(2, 4),)
        G, H = (entries(rng, family, n, tail, kind) for _ in range(2))
        if symmetry != "general":
            symmetry, H = "Hermitian", G * (-1) ** np.arange(*tail)
        leading = so.ToeplitzLike(G[:corner], H[:corner]).todense()
        shift, how = diagonal_shift(rng, leading)
        G, H = np.c_[G, shift * np.eye(n, 1)], np.c_[H, np.eye(n, 1)]
        A, product = so.ToeplitzLike(G, H), partial(like_product, G, H)
    else:
        c, r = (entries(rng, family, n // p, (p, p), kind) for _ in range(2))
        if symmetry != "general":
            r = c.conj().mT * (1 if symmetry == "Hermitian" else -1)
        c[0] = r[0] = (c[0] + r[0]) / 2
        leading = so.BlockToeplitz(c[: corner // p], r[: corner // p]).todense()
        shift, how = diagonal_shift(rng, leading)
        c[0] = r[0] = c[0] + shift * np.eye(p)
        taps = np.concatenate([r[:0:-1], c])
        product = partial(hankel_product if structure == "Hankel" else block_product, taps)
        if structure == "Hankel":
            A = so.Hankel(c.ravel()[::-1], r.ravel())
        else:
            A = so.BlockToeplitz(c, r) if p > 1 else so.Toeplitz(c.ravel(), r.ravel())
    b = noise(rng, n, kind)
    words = f"{structure}, n = {n}, {kind.__name__}, {symmetry}, {family}, {how}"
    return words, A, product, b if rng.random() < 0.5 else product(b)


def norm_from_below(product, v):
    for step in range(12):
        v = product(v / np.linalg.norm(v), adjoint=step % 2 == 1)
    return np.linalg.norm(v)


def shown_condition(A, product, norm):
    """||A|| ||v|| / ||A v||. Any v gives a lower bound, so the library may be asked to find one."""
    for method in ("auto", "hierarchical"):
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            inverse = A.inv(method, singular="warn")
            v = noise(np.random.default_rng(0), A.shape[0], float)
            for factor in (inverse.H, inverse):
                v = factor @ v if np.isfinite(v).all() else v
                v = v / np.abs(v).max()
            condition = norm * np.linalg.norm(v) / np.linalg.norm(product(v))
        if condition >= 1e12:
            break
    return condition


class Verdict(NamedTuple):
    words: str
    outcome: str
    fault: str
    seconds: float  # Of the processor, over all threads
    unknowns: int


def judge(seed, smallest, largest):
    words, A, product, b = system(seed, smallest, largest)
    with ExitStack() as stack:
        caught = stack.enter_context(warnings.catch_warnings(record=True, action="always"))
        spy = partial(mock.patch.object, attribute="factor", autospec=True)
        spies = [stack.enter_context(spy(kind, side_effect=kind.factor)) for kind in QUADRATIC]
        start = time.process_time()
        try:
            solution = so.solve(A, b)
        except (np.linalg.LinAlgError, OverflowError):
            solution = None
        verdict = partial(Verdict, words, seconds=time.process_time() - start, unknowns=len(b))

    norm = norm_from_below(product, b)
    if solution is None:
        outcome, condition = "refused", shown_condition(A, product, norm)
        fault = "" if condition >= 1e12 else f"condition {condition:.1e}"
    else:
        outcome, x = solution.method + ", with a warning" * bool(caught), solution.x
        scale = np.abs(x).max()
        x, b = x / scale, b / scale
        error = np.linalg.norm(b - product(x)) / (norm * np.linalg.norm(x) + np.linalg.norm(b))
        fault = "" if error <= 50 * EPS else f"backward error {error:.1e}"
    if others := [warning for warning in caught if warning.category is not LinAlgWarning]:
        fault = str(others[0].message)
    return verdict(outcome, "a quadratic method ran" if any(s.called for s in spies) else fault)


def main(count=200, first=0, smallest=20_000, largest=200_000):
    verdicts = {}
    for seed in range(first, first + count):
        verdict = verdicts[seed] = judge(seed, smallest, largest)
        fault = f"  FAULT: {verdict.fault}" if verdict.fault else ""
        print(
            f"{seed}: {verdict.words}: {verdict.outcome}, {verdict.seconds:.1f} s{fault}",
            flush=True,
        )
    for outcome, number in sorted(Counter(v.outcome for v in verdicts.values()).items()):
        print(f"{number:6}  {outcome}")
    seed = max(verdicts, key=lambda seed: verdicts[seed].seconds)
    print(f"Slowest: seed {seed}, {verdicts[seed].words}, {verdicts[seed].seconds:.1f} s")
    faults = sum(bool(verdict.fault) for verdict in verdicts.values())
    print(f"{faults} faults in {count} problems")
    return faults


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))

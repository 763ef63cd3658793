"""The penalties that users can name. A new one needs its `Function`, and an entry here."""

from structops.inverse.penalties.functions import Function, L1Norm, L21Norm, SumOfSquares

#: The names that `Penalty` takes for its function.
FUNCTIONS: dict[str, Function] = {"squared": SumOfSquares(), "l1": L1Norm()}

#: The names that `penalty=` takes: for each, its function and the name of its operator, if any.
PENALTIES: dict[str, tuple[Function, str | None]] = {
    "gradient": (SumOfSquares(), "gradient"),
    "laplacian": (SumOfSquares(), "laplacian"),
    "tv": (L21Norm(), "gradient"),
    "l1": (L1Norm(), None),
}

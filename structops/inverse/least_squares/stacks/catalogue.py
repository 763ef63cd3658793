"""Every route for a stack of items that have kernels of their own."""

from structops.inverse.least_squares.stacks.banded import CholeskyStack, SchurStack
from structops.inverse.least_squares.stacks.route import StackRequest, StackRoute
from structops.inverse.least_squares.stacks.transform import TransformStack

#: A new route needs only an entry here.
ROUTES: list[type[StackRoute]] = [TransformStack, SchurStack, CholeskyStack]


def cheapest_stack_route(request: StackRequest, method: str) -> StackRoute | None:
    """The cheapest route that applies and that `method` allows, if there is one."""
    routes = (route for kind in ROUTES for route in kind.offers(request))
    allowed = (route for route in routes if method in ("auto", "direct", route.name))
    return min(allowed, key=lambda route: route.cost, default=None)

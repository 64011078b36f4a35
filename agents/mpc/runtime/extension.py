"""The option `extend`: a user's own cost terms, limits and run-time parameters.

The user's function is called once, with an `MpcProblem`. What it added is kept as an `Extension`, which
`formulation.py` joins to the policy's problem.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from casadi import SX
from numpy.typing import ArrayLike

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array
from ffmpcc_env.files.errors import unknown_name

from ...solvers.problem import Limit
from ..gains import with_changes


class Extension(NamedTuple):
    """What an `extend` function added, as plain data.

    `function` is a serialised CasADi function. It takes each of the problem's quantities and then all the parameters
    as one vector, and gives each residual and then all the margins of the limits as one vector.
    """

    function: str
    gains: dict[str, float]
    parameters: dict[str, Array]


class MpcProblem:
    """One stage of a drone's optimal control problem, as an `extend` function gets it.

    Each attribute is a CasADi symbol, in SI units for the drone's real vehicle. What is added holds at every stage.
    `pmm_nmpc` has none of the last five.

    Attributes:
        position: (3,) in the world frame, in m.
        attitude: (4,) quaternion from body to world, wxyz.
        velocity: (3,) in the world frame, in m/s.
        rates: (3,) body rates, in rad/s.
        thrusts: (4,) of the rotors, in N.
        thrust_rates: (4,) in N/s. An input.
        progress: the arc length along the drone's lane, in m.
        progress_speed: in m/s.
        progress_acceleration: in m/s². An input.
        lag_error: the position's offset from the lane's point at `progress`, along the lane, in m.
        contour_error: (3,) the rest of that offset, across the lane, in m.
    """

    position: SX
    attitude: SX
    velocity: SX
    rates: SX
    thrusts: SX
    thrust_rates: SX
    progress: SX
    progress_speed: SX
    progress_acceleration: SX
    lag_error: SX
    contour_error: SX

    def __init__(self, sizes: Mapping[str, int], taken: Collection[str]) -> None:
        self._quantities = {name: SX.sym(name, size) for name, size in sizes.items()}
        self._taken = taken
        self._gains: dict[str, float] = {}
        self._defaults: dict[str, Array] = {}
        self._parameters: list[SX] = []
        self._residuals: list[SX] = []
        self._margins: list[SX] = []
        self._limits = 0
        vars(self).update(self._quantities)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise unknown_name("quantity", name, [*self._quantities, "add_cost", "add_limit", "add_parameter"])

    def add_cost(self, name: str, *, weight: float, residual: SX) -> None:
        """Add weight × ‖residual‖² to the MPC objective, for each 0.05 s of the horizon.

        Args:
            name: the name of the new gain, such as `"speed"`.
            weight: the gain's default, from 0 to 10⁶, in 1 over the residual's unit squared.
            residual: a CasADi expression of this problem's symbols, in any unit: a scalar, a vector, or a list of them.
        """
        what = f"the cost {name!r}"
        _check_name(name, what)
        if name in self._taken or name in self._gains:
            raise InputError(f"{what} has the name of a gain, an option or a condition. Choose another.")
        gain = with_changes({name: 0.0}, {name: weight})
        value = self._expression(residual, f"the residual of {what}")
        self._check_varies(value, what)
        self._gains |= gain
        self._residuals.append(value)

    def add_limit(self, low: SX | ArrayLike | None, value: SX, high: SX | ArrayLike | None) -> None:
        """Keep low ≤ value ≤ high. A plan leaves the limit only where it cannot keep it, and returns quickly.

        Args:
            low: a number, one for each entry of `value`, or an expression, in the unit of `value`. None for no bound.
            value: a CasADi expression of this problem's symbols: a scalar, a vector, or a list of them. It need not be
                linear.
            high: as `low`.
        """
        self._limits += 1
        what = f"limit {self._limits}"
        value = self._expression(value, f"the value of {what}")
        lowest, highest = (
            self._expression(sign * np.inf if bound is None else bound, f"the {side} bound of {what}")
            for bound, side, sign in ((low, "low", -1), (high, "high", 1))
        )
        if not {lowest.numel(), highest.numel()} <= {1, value.numel()}:
            raise InputError(f"{what} has {value.numel()} values. Give each bound as one number, or as that many.")
        for width in (highest - lowest).nonzeros():
            if width.is_constant() and not float(width) >= 0:
                raise InputError(
                    f"{what} leaves no room between {lowest} and {highest}. The order is low, value, high."
                )
        margins = Limit(lowest, value, highest).margins()
        if not margins:
            raise InputError(f"{what} has no finite bound. Give low, high or both.")
        for margin in margins:
            self._check_varies(margin, what)
        self._margins += margins

    def add_parameter(self, name: str, default: ArrayLike) -> SX:
        """Add a value that `policy.set_parameter` can change in flight, for each drone and each stage.

        Args:
            name: the name by which it is set.
            default: a number or a vector, in any unit. It holds until it is set.

        Returns:
            Its CasADi symbol, for use in costs and limits.
        """
        what = f"the parameter {name!r}"
        _check_name(name, what)
        if name in self._defaults:
            raise InputError(f"{what} is added twice. Use the symbol that the first call returns.")
        values = finite_numbers(default, what)
        if values.ndim > 1 or not values.size:
            raise InputError(f"{what} must be a number or a vector, but its default has the shape {values.shape}.")
        self._defaults[name] = values
        self._parameters.append(SX.sym(name, values.size))
        return self._parameters[-1]

    def _arguments(self) -> list[SX]:
        """Return the inputs of the `Extension.function`: each quantity, and then all the parameters as one vector."""
        return [*self._quantities.values(), ca.vertcat(SX(0, 1), *self._parameters)]

    def _expression(self, given: Any, what: str) -> SX:
        """Return what the user gave as a column of CasADi expressions, or raise `InputError`.

        `what` names it in the message.
        """
        try:
            value = ca.densify(ca.vec(SX(ca.vertcat(*given) if isinstance(given, list | tuple) else given)))
        except (NotImplementedError, RuntimeError, TypeError):
            value = SX(0, 1)
        if not value.numel():
            raise InputError(f"{what} must be numbers or an expression of the problem's symbols, not {given!r:.60}.")
        known = {entry.element_hash() for argument in self._arguments() for entry in argument.nonzeros()}
        for symbol in ca.symvar(value):
            if symbol.element_hash() not in known:
                raise InputError(f"{what} has the unknown symbol {symbol}. Make it with problem.add_parameter.")
        return value

    def _check_varies(self, value: SX, what: str) -> None:
        """Raise `InputError` for an expression that no plan can change, or that cannot be linearised at take-off.

        The place of take-off is not known here, so it is enough if the expression and its Jacobian are finite for a
        drone at rest at one of many random places.
        """
        arguments = self._arguments()
        jacobian = ca.jacobian(value, ca.vertcat(*arguments[:-1]))
        if jacobian.is_zero():
            raise InputError(
                f"{what} does not vary with the state or the input. Write it with CasADi's functions of the problem's "
                "symbols: those of `math` give NaN, and a comparison has no slope."
            )
        evaluate = ca.Function("probe", arguments, [ca.densify(ca.horzcat(value, jacobian))])
        parameters = np.concatenate([[], *(default.ravel() for default in self._defaults.values())])
        for sample in np.random.default_rng(0).normal(size=(60, 5)) * np.logspace(-2, 3, 60)[:, None]:
            at_rest = {
                "position": sample[:3],
                "attitude": [1, 0, 0, 0],
                "thrusts": abs(sample[3]),
                "progress": abs(sample[4]),
            }
            if np.isfinite(evaluate(*(at_rest.get(name, 0) for name in self._quantities), parameters).full()).all():
                return
        raise InputError(
            f"{what} or its slope is not finite for a drone at rest on its lane. "
            "In place of casadi.norm_2(v), use casadi.sumsqr(v) or casadi.sqrt(casadi.sumsqr(v) + 1e-6)."
        )


def _check_name(name: Any, what: str) -> None:
    if not (isinstance(name, str) and name.isidentifier() and name == name.lower()):
        raise InputError(f"{what} needs a name of small letters, digits and underscores, such as 'top_speed'.")


def finite_numbers(given: Any, what: str) -> Array:
    """Return a copy of `given` as an array of finite floats, or raise `InputError`. `what` names it in the message."""
    try:
        values = np.asarray(given)
    except Exception:  # A ragged list, a symbol and a tensor each raise a different error.
        values = np.asarray(None)
    if values.dtype.kind not in "fiub" or not np.isfinite(values).all():
        raise InputError(f"{what} must be finite numbers, not {given!r:.60}.")
    return values.astype(float)


def extension_name(extend: Any) -> str:
    """Return the name of a user's `extend` function, for messages and for `describe`."""
    return str(getattr(extend, "__qualname__", type(extend).__name__))


def record_extension(
    extend: Callable[[MpcProblem], object], sizes: Mapping[str, int], taken: Collection[str], solver: str
) -> Extension:
    """Call a user's `extend` function once, check what it added, and return that.

    `sizes` has the number of entries of each quantity of the problem, and `taken` has the names that a new gain may not
    have.
    """
    if not callable(extend):
        raise InputError(f"extend must be a function that takes the problem, not {extend!r:.60}.")
    problem = MpcProblem(sizes, taken)
    try:
        extend(problem)
        arguments, outputs = problem._arguments(), [*problem._residuals, ca.vertcat(SX(0, 1), *problem._margins)]
        function = ca.Function("extension", arguments, outputs)
        if not function.nnz_out():
            raise InputError("it adds nothing. Call problem.add_cost or problem.add_limit in it.")
        for name, symbol in zip(problem._defaults, problem._parameters, strict=True):
            if not ca.depends_on(ca.vertcat(*outputs), symbol):
                raise InputError(f"the parameter {name!r} is in no cost and no limit. Use it, or leave it out.")
        if solver == "simd":
            from ...solvers.simd.instructions import check_operations

            check_operations(function)
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"extend={extension_name(extend)}: {kind}{error}") from error
    return Extension(function.serialize(), problem._gains, problem._defaults)


def checked_value(defaults: Mapping[str, Array], name: str, value: Any, per_stage: bool, points: int) -> Array:
    """Check a value of a user's parameter, and return it as (..., points, size), with a point for each stage.

    The leading axes are (), (drones,) or (worlds, drones), as the user gave them. `defaults` has the default of each
    parameter by name. With `per_stage`, `value` already has the axis of `points`, which is `stages` + 1.
    """
    if not defaults:
        raise InputError(f"this policy has no parameter {name!r}. Add it with problem.add_parameter in `extend`.")
    if not isinstance(name, str) or name not in defaults:
        raise unknown_name("parameter", name, defaults)
    values, size = finite_numbers(value, f"the parameter {name!r}"), defaults[name].size
    last = (points,) * bool(per_stage) + defaults[name].shape
    front = values.shape[: max(0, values.ndim - len(last))]
    if values.shape != (*front, *last) or len(front) > 2:
        raise InputError(
            f"the parameter {name!r} takes the shape {last}, with (drones,) or (worlds, drones) before it if they "
            f"differ, but got {values.shape}."
        )
    return np.broadcast_to(values.reshape(*front, points if per_stage else 1, size), (*front, points, size))


def parameter_table(values: Mapping[str, Array], worlds: int, drones: int, points: int) -> Array:
    """Return the checked values of all the user's parameters as one array of (rows, points, numbers)."""
    columns = [np.zeros((worlds, drones, points, 0))]
    for name, value in values.items():
        try:
            columns.append(np.broadcast_to(value, (worlds, drones, *value.shape[-2:])))
        except ValueError:
            raise InputError(
                f"the parameter {name!r} is given for {value.shape[:-2]}, but (worlds, drones) is {worlds, drones}. "
                "For a value at each stage, give per_stage=True. Before a change of team, set one value for all."
            ) from None
    table = np.concatenate(columns, axis=-1)
    return table.reshape(worlds * drones, *table.shape[2:])

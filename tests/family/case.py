"""A problem with its known answer: how it is stated, and how a result is judged against it."""

import json
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

import fem_eig

from .galerkin import Line, as_text, levels

AXES = "xyz"


@dataclass
class Case:
    """The tables of a problem file, and the eigenvalues that it asks for.

    `trust` bounds the error of `values` beyond rounding. The tolerance is drawn from the range `digits`.
    `may_end_short` is for modes so singular that floating point may not reach it; the bars must still hold.
    """

    domain: dict
    values: np.ndarray
    operator: dict = field(default_factory=dict)
    boundary: dict = field(default_factory=dict)
    solve: dict = field(default_factory=dict)
    trust: float | np.ndarray = 0.0
    digits: tuple | None = None
    may_end_short: bool = False

    @property
    def scales(self):
        """What each tolerance is relative to: a zero is judged against the smallest value that is not."""
        sizes = np.abs(self.values)
        return np.where(sizes > 0, sizes, sizes[sizes > 0].min())

    def problem(self):
        """The problem, with `solve` as its options."""
        ((shape, size),) = self.domain.items()
        build = getattr(fem_eig, shape)
        domain = build(**size) if isinstance(size, dict) else build(size)
        problem = fem_eig.Problem(domain, **self.operator, boundary=self.boundary or None)
        problem.options = dict(self.solve)
        return problem

    def as_toml(self):
        """The problem file."""
        lines = [f"# Eigenvalues: {self.values.tolist()}"]
        for table in ("domain", "operator", "boundary", "solve"):
            lines += [f"[{table}]", *(f"{key} = {_toml(v)}" for key, v in getattr(self, table).items())]
        return "\n".join(lines)

    def faults(self, spectrum):
        """What is wrong with a result, a line for each fault."""
        found = []
        if not spectrum.converged and not self.may_end_short:
            found.append(f"needless short ending: {spectrum.reason}")
        if len(spectrum.values) != len(self.values):
            return [*found, f"missed mode: {len(spectrum.values)} values for {len(self.values)}"]
        errors = np.abs(spectrum.values - self.values)
        covered = spectrum.errors + self.trust + 1e-14 * self.scales
        if not np.all(errors <= covered):
            i = np.argmax(errors / covered)
            # A bar that is merely optimistic is out by a small factor, and holds no other eigenvalue.
            holds_another = np.any(np.abs(spectrum.values[i] - self.values) <= covered[i])
            missed = spectrum.converged and (holds_another or errors[i] > 100 * covered[i])
            found.append(
                f"{'missed mode' if missed else 'estimate below error'}: value {i + 1} is "
                f"{spectrum.values[i]:.12g} +- {spectrum.errors[i]:.2g} for {self.values[i]:.12g}, "
                f"an error of {errors[i] / covered[i]:.3g} estimates"
            )
        elif spectrum.converged and np.any(spectrum.errors > 1.01 * self.solve["tol"] * self.scales):
            found.append("tolerance not met: converged, with an estimate above it")
        return found

    def ratios(self, spectrum):
        """Estimate over true error, for the values whose error the reference can measure."""
        if len(spectrum.values) != len(self.values):
            return []
        errors = np.abs(spectrum.values - self.values)
        measurable = errors > 3 * self.trust + 1e-13 * self.scales.max()
        return list(spectrum.errors[measurable] / errors[measurable])


def _toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + " }"
    return json.dumps(value, default=lambda each: each.tolist())


def roots(function, low, high, samples=20001):
    """Every sign change of a continuous function."""
    x = np.linspace(low, high, samples)
    changes = np.flatnonzero(np.diff(np.sign(function(x))))
    return np.array([optimize.brentq(function, x[i], x[i + 1], xtol=1e-300, rtol=1e-15) for i in changes])


def log_uniform(rng, low, high):
    """A number between two positive ones, every decade being as likely."""
    return low * (high / low) ** rng.random()


def cross_sections(rng, dim, low, high):
    """Plain strings for the axes after the first, of widths between `low` and `high`."""
    conditions = [("dirichlet", "dirichlet"), ("neumann", "neumann"), ("neumann", "dirichlet")]
    return [Line(0, log_uniform(rng, low, high), ends=conditions[rng.integers(3)]) for _ in range(dim - 1)]


def separable(lines, count, known=None, **fields):
    """The problem on the product of some lines whose eigenvalues are the sums of theirs.

    With W the product of the densities w_i, it has the density W, the potential sum(q_i W / w_i), the
    diffusion diag(p_i W / w_i), and Robin coefficients c W / w_i. `known` gives the first line's
    eigenvalues, if they have a closed form.
    """

    def product(*factors):
        return " * ".join(filter(None, factors)) or "1"

    densities = [as_text(line.density, "*", axis) for line, axis in zip(lines, AXES)]
    diagonal, potentials, boundary = [], [], {}
    values, trust = np.zeros(1), np.zeros(1)
    for i, (line, axis) in enumerate(zip(lines, AXES)):
        others = densities[:i] + densities[i + 1 :]
        diagonal.append(product(as_text(line.diffusion, "*", axis), *others))
        if line.potential:
            potentials.append(product(f"({as_text(line.potential, '+', axis)})", *others))
        for side, end in zip(("min", "max"), line.ends):
            if end != "dirichlet":
                boundary[axis + side] = end if end == "neumann" else {"robin": product(str(end), *others)}
        own, own_trust = (known, 0 * known) if i == 0 and known is not None else _line_levels(line, count)
        values, trust = np.add.outer(values, own).ravel(), np.add.outer(trust, own_trust).ravel()
    matrix = [[entry if i == j else 0 for j in range(len(lines))] for i, entry in enumerate(diagonal)]
    operator = {
        "diffusion": diagonal[0] if len(set(diagonal)) == 1 else matrix,
        "potential": " + ".join(potentials) or 0,
        "density": product(*densities),
    }
    operator = {name: each for name, each in operator.items() if each not in ("1", 0)}
    lowest, ranges = np.argsort(values)[:count], [[line.low, line.high] for line in lines]
    return Case({"box": ranges}, values[lowest], operator, boundary, trust=trust[lowest], **fields)


def _line_levels(line, count):
    if line.potential or line.diffusion or line.density or not all(isinstance(e, str) for e in line.ends):
        return levels(line, count)
    waves = line.ends.count("dirichlet") / 2 + np.arange(count)
    return (waves * np.pi / (line.high - line.low)) ** 2, np.zeros(count)

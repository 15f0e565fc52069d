"""Small problems with dense matrices, and their answers by CVXPY. Nothing here calls the solvers."""

import itertools
import math
import warnings
from dataclasses import dataclass
from functools import cache, cached_property

import cvxpy as cp
import numpy as np
import pytest
import pywt
import torch

import buqo_torch as buqo
from buqo_torch import priors
from buqo_torch.sets.inpainting import layered_inpainting

SHAPE = (12, 16)
PIXELS = SHAPE[0] * SHAPE[1]
ROWS, COLUMNS = np.indices(SHAPE)
SOURCE = (ROWS - 4) ** 2 + (COLUMNS - 11) ** 2 <= 5
BLANK = (ROWS - 9) ** 2 + (COLUMNS - 13) ** 2 <= 2
OUTSKIRTS = COLUMNS >= 9
# It cuts off a corner of SOURCE, some of its surroundings and some of OUTSKIRTS.
SUPPORT = (ROWS > 0) & (COLUMNS - ROWS < 10) & (ROWS + COLUMNS < 22)

PRIORS = {
    "wavelet": lambda **options: buqo.WaveletL1("db2", levels=2, **options),
    "signed": lambda **options: buqo.WaveletL1("db2", levels=2, bounds=None, **options),
    "box": lambda **options: buqo.WaveletL1("db2", levels=2, bounds=(0, 1.05), **options),
    "tv": buqo.TotalVariation,
    "signed_tv": lambda **options: buqo.TotalVariation(bounds=None, **options),
    "sara": lambda **options: buqo.SARA(levels=1, **options),
    "l2": lambda **options: buqo.Prior(priors.Identity(), priors.L2(), **options),
    "linf": lambda **options: buqo.Prior(priors.Identity(), priors.LInfinity(), **options),
}


def huber_steps(x):
    steps = torch.cat([x.diff(dim=axis).flatten(1) for axis in (-1, -2)], 1)
    return torch.nn.functional.huber_loss(steps, 0 * steps, "none", 0.05).sum(1)


def cvx_huber_steps(x):
    image = cp.reshape(x, SHAPE, order="C")
    return sum(cp.sum(cp.huber(cp.diff(image, axis=axis), 0.05)) for axis in (0, 1)) / 2


# Each as a module, and in CVXPY. A name may go on with "_signed" or "_boxed".
POTENTIALS = {
    "quadratic": (lambda x: 50 * x.square().sum((1, 2, 3)), lambda x: 50 * cp.sum_squares(x)),
    "huber": (lambda x: 300 * huber_steps(x), lambda x: 300 * cvx_huber_steps(x)),
    "stiff": (lambda x: 3000 * huber_steps(x), lambda x: 3000 * cvx_huber_steps(x)),
    "weak": (huber_steps, cvx_huber_steps),
    "shifted": (
        lambda x: 40 * (x - 0.3).square().sum((1, 2, 3)) - 5000,
        lambda x: 40 * cp.sum_squares(x - 0.3) - 5000,
    ),
    "softplus": (
        lambda x: torch.logaddexp(20 * x - 2, 0 * x).sum((1, 2, 3)),
        lambda x: cp.sum(cp.logistic(20 * x - 2)),
    ),
}


def prior_of(name, **options):
    if name in PRIORS:
        return PRIORS[name](**options)
    name, _, box = name.partition("_")
    return buqo.ConvexPrior(
        POTENTIALS[name][0], {"": (0, None), "signed": None, "boxed": (0, 1.05)}[box], **options
    )


def blob(row, column, width):
    return np.exp(-((ROWS - row) ** 2 + (COLUMNS - column) ** 2) / (2 * width**2))


def solve(objective, constraints, tolerance=1e-7):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=1e-7)
    assert problem.status == cp.OPTIMAL
    return problem.value


def wavelet_matrix(name, levels):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Level value")
        basis = np.eye(PIXELS).reshape(-1, *SHAPE)
        bands = pywt.wavedec2(basis, name, mode="periodization", level=levels)
    flat = [bands[0], *(band for level in bands[1:] for band in level)]
    return np.concatenate([band.reshape(PIXELS, -1) for band in flat], axis=1).T


def prior_value(name, x):
    if name not in PRIORS:
        return POTENTIALS[name.partition("_")[0]][1](x)
    if name in ("tv", "signed_tv"):
        image = cp.reshape(x, SHAPE, order="C")
        down = cp.vstack([cp.diff(image, axis=0), np.zeros((1, SHAPE[1]))])
        across = cp.hstack([cp.diff(image, axis=1), np.zeros((SHAPE[0], 1))])
        return cp.sum(cp.norm(cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")]), axis=0))
    if name == "sara":
        bases = [np.eye(PIXELS), *(wavelet_matrix(f"db{order}", 1) for order in range(1, 9))]
        return cp.norm1(np.vstack(bases) @ x) / 3
    if name in ("l2", "linf"):
        return cp.norm(x, 2 if name == "l2" else "inf")
    return cp.norm1(wavelet_matrix("db2", 2) @ x)


@dataclass(frozen=True)
class Case:
    """A sky with a source in SOURCE, and everything that is known about it."""

    prior: str = "wavelet"
    likelihood: str = "bounded"
    coils: int = 0
    count: int = 110
    sigma: float = 0.25
    source: float = 0.8
    floor: float = 0.02
    seed: int = 0
    decades: float = 0.0
    """The span of σ among the measurements."""
    confined: bool = False
    """Whether the sky and the prior are zero outside SUPPORT."""

    @property
    def support(self):
        return SUPPORT | (not self.confined)

    @property
    def sigmas(self):
        return self.sigma * np.logspace(-self.decades / 2, self.decades / 2, self.count * max(self.coils, 1))

    @cached_property
    def data(self):
        """(k, coil maps, the dense operator, y)."""
        rng = np.random.default_rng(self.seed)
        k = np.clip(rng.normal(0, np.pi / 3, (2, self.count)), -np.pi, np.pi)
        phase = np.outer(k[0], ROWS - SHAPE[0] // 2) + np.outer(k[1], COLUMNS - SHAPE[1] // 2)
        maps = np.ones((1, *SHAPE), complex)
        if self.coils:
            maps = np.array([blob(12 * c, 16 * c, 14) * np.exp(0.2j * (ROWS + c * COLUMNS)) for c in (0, 1)])
        matrix = np.concatenate([np.exp(-1j * phase) * each.ravel() for each in maps])
        truth = blob(7, 4, 2) + self.source * blob(4, 11, 0.9) + self.floor
        truth *= self.support
        noise = rng.normal(size=(len(matrix), 2)) @ [1, 1j]
        return k, maps, matrix, matrix @ truth.ravel() + self.sigmas * noise

    def posterior(self, scale=1.0, **settings):
        k, maps, _, y = self.data
        physics = buqo.MultiCoilMRI(maps, k=k) if self.coils else buqo.RadioInterferometry(k, SHAPE)
        y = y.reshape(self.coils, -1) if self.coils else y
        prior = prior_of(self.prior, support=SUPPORT if self.confined else None)
        settings = {"prior": prior, "likelihood": self.likelihood, **settings}
        return buqo.Posterior(
            physics, y * scale, self.sigmas.reshape(y.shape) * scale, **{"check_noise": False, **settings}
        )

    @property
    def estimate(self):
        return _estimate(self)

    @property
    def epsilon(self):
        count = len(self.data[3])
        return math.sqrt(2 * count + 2 * math.sqrt(4 * count))

    def residual(self, x):
        _, _, matrix, y = self.data
        return (np.vstack([matrix.real, matrix.imag]) @ x - np.concatenate([y.real, y.imag])) / np.tile(
            self.sigmas, 2
        )

    def box(self, x):
        lower, upper = prior_of(self.prior).bounds
        outside = [x[np.flatnonzero(~SUPPORT)] == 0] * self.confined
        return [x >= lower] * math.isfinite(lower) + [x <= upper] * math.isfinite(upper) + outside

    def gaussian_objective(self, x, regularization=None):
        """Per pixel, which keeps the cone problem well scaled."""
        data = cp.sum_squares(self.residual(x) / math.sqrt(2 * PIXELS))
        return data + (regularization or self.estimate.regularization) / PIXELS * prior_value(self.prior, x)

    def map_objective(self):
        x = cp.Variable(PIXELS)
        if self.likelihood == "gaussian":
            return PIXELS * solve(self.gaussian_objective(x), self.box(x))
        return solve(prior_value(self.prior, x), [*self.box(x), cp.norm(self.residual(x)) <= self.epsilon])

    def credible(self, x, alpha=0.01, regularization=None):
        """C as constraints on x, from the paper's formulas and the estimate's image; or C under another λ."""
        mode, unknowns = cp.Constant(self.estimate.image.numpy().ravel()), self.support.sum()
        allowance = unknowns * (1 + math.sqrt(16 * math.log(3 / alpha) / unknowns))
        if self.likelihood == "gaussian":
            level = self.gaussian_objective(mode).value + allowance / PIXELS
            return [*self.box(x), self.gaussian_objective(x, regularization) <= level]
        value = prior_value(self.prior, mode).value
        radius = value + allowance / (regularization or (unknowns / value if self.prior in PRIORS else 1))
        return [*self.box(x), cp.norm(self.residual(x)) <= self.epsilon, prior_value(self.prior, x) <= radius]

    def without(self, s, kind, image=None):
        """S as constraints on s, and ‖x† − x†_S‖."""
        image = (self.estimate.image.numpy() if image is None else image).ravel()
        if kind == "background":
            inside = np.flatnonzero(OUTSKIRTS)
            size = np.linalg.norm(image[inside])
            return [*self.box(s), cp.abs(s[inside]) <= 0.01 * size / len(inside)], size
        inpainting, inside = layered_inpainting(torch.from_numpy(SOURCE)), np.flatnonzero(SOURCE)
        matrix, sources = inpainting.matrix.numpy(), inpainting.sources.numpy()
        exact = matrix @ image[sources]
        fill = exact * self.support.flat[inside]
        centre, radius = (0, np.linalg.norm(fill)) if kind == "radio" else (fill, 0.01 * np.linalg.norm(fill))
        slab = cp.abs(s[inside] - matrix @ s[sources]) <= max(
            np.std(image[inside] - fill), *abs(fill - exact)
        )
        constraints = [*self.box(s), slab, cp.norm(s[inside] - centre) <= radius]
        return constraints, np.linalg.norm(image[inside] - fill)

    def rho(self, kind="radio"):
        return _rho(self, kind)


PRIOR_LIMITED = Case("signed", count=60, sigma=0.1, source=2.0)
_QUICK = {
    ("wavelet", "bounded"),
    ("wavelet", "gaussian"),
    ("tv", "bounded"),
    ("signed_tv", "gaussian"),
    ("linf", "bounded"),
}
MODELS = [
    pytest.param(Case(*model), id="-".join(model), marks=() if model in _QUICK else pytest.mark.slow)
    for model in itertools.product(PRIORS, ("bounded", "gaussian"))
]


def structure(kind):
    return buqo.Background(OUTSKIRTS) if kind == "background" else buqo.Localized(SOURCE, kind)


def holds(constraints_of, image, tolerance=1e-6):
    """Whether an image meets the constraints that a function makes of a variable."""
    x = cp.Variable(PIXELS)
    x.value = np.asarray(image, float).ravel()
    return all(np.max(each.violation()) <= tolerance for each in constraints_of(x))


@cache
def _estimate(case):
    return case.posterior().map()


@cache
def _rho(case, kind):
    x, s = cp.Variable(PIXELS), cp.Variable(PIXELS)
    constraints, intensity = case.without(s, kind)
    return solve(cp.norm(x - s), case.credible(x) + constraints) / intensity

"""The numbers that set the speed of the fit, the MAP, the certified test and flux intervals."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Momentum:
    """a = first + growth·k at iteration k. FISTA has (1, ½); a slower growth damps more."""

    first: float
    growth: float


@dataclass(frozen=True)
class Tuning:
    """The solvers' numbers. They change how fast a bound tightens, and never whether it holds.

    Examples:
        >>> from buqo_torch.solvers import Tuning, make_solver
        >>> solver = make_solver("certified", tuning=Tuning(repair_steps=20))
    """

    fit_momentum: Momentum = Momentum(3, 0.35)
    map_momentum: Momentum = Momentum(15, 0.17)
    bracket_momentum: Momentum = Momentum(30, 0.5)
    """Tests and flux bounds begin near the answer, with only slow modes left, so they start with more."""

    balance: float = 0.8
    """The primal step's cap, as a share of the ratio between how far x and the duals move in an epoch."""
    patch_balance: float = 5.0
    """The duals of S count this many times less in that, since they move most while θ is being found."""
    epoch: int = 20
    epoch_growth: float = 1.3
    """An epoch lasts ``epoch`` iterations, or until their number has grown by this factor."""

    precondition_above: float = 30.0
    """The ratio of H's largest to its mean eigenvalue from which bright pixels take longer steps."""
    precondition_floor: float = 0.1
    """A pixel's step is in proportion to this plus √|x|, in units of its mean."""
    precondition_cap: float = 5.0
    """The MAP's cap on that, since the longest primal step sets the dual step."""
    precondition_at: int = 10
    precondition_growth: int = 3
    """The iteration at which the steps are first set. The fit sets them again at each such multiple."""

    recentre_every: int = 200
    max_cancellation: float = 100.0
    """The centre follows x after so many iterations, or once the misfit has fallen by this factor."""

    max_log_step: float = 0.1
    """The most by which the logarithm of a penalty weight changes in one iteration."""
    max_penalty: float = 1e3
    """The cap on the weight of dist², in units of ‖H‖. That of a flux is in units of its first guess."""
    first_weight: float = 4.0
    """The MAP's first weight errs high by this factor, which sooner clears what the data do not see."""

    settled_inside: float = 0.3
    settled_outside: float = 0.03
    """The fit stops once its second half gained less than this share of its distance from the target."""
    error_window: float = 0.25
    error_factor: float = 1.6
    """The MAP's error is taken as this factor times the objective's range over that last share of the run."""

    near_radius: float = 0.65
    """The prior's limit costs two transforms a step, so it joins only once f reaches this share of it."""
    check_growth: float = 1.07
    """An upper bound is tried at a check once the number of iterations has grown by this factor."""
    proof_spacing: int = 20
    proof_growth: float = 1.15
    """A lower bound is tried after so many iterations, or once their number has grown by this factor."""
    repair_steps: int = 14
    repair_step: float = 1.8
    """A certificate's repair takes so many steps of this size over ‖H‖."""
    repair_cost: float = 3.0
    """What a repair is expected to cost the bound, in units of ⟨−defect, x⟩; measured."""
    counter_example_patience: int = 200
    """Once ρ is known to be small, the search for an image in both sets goes on for so many iterations."""

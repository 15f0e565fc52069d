"""What every noise check measures: a fit's misfit, against the degrees of freedom that the fit leaves.

Data that are divided by σ hold ``count`` real numbers, whose noise has χ² = count ± √(2·count). A fit absorbs
some of that: ‖n‖² − ‖n − Jn‖² on a draw n of unit noise, with J the fit's derivative. So a small misfit does
not show that σ is right. Its ratio to what is left does.
"""

import math
from dataclasses import dataclass

from buqo_torch.core.records import Record


@dataclass(frozen=True)
class NoiseBalance(Record):
    squared: float
    absorbed: float
    count: int
    unfitted: float = 0.0
    """The part of the variance that is signal, which further iterations would remove."""

    @property
    def left(self) -> float:
        return max(self.count - self.absorbed, 1.0)

    @property
    def variance(self) -> float:
        """That of the noise, in units of the stated σ²."""
        return self.squared / self.left

    @property
    def standard_error(self) -> float:
        """Of the variance's logarithm; the noise itself and the draw each contribute."""
        return math.sqrt(2 * self.count) / self.left

    def excess(self, standard_errors: float = 2.0, least_share: float = 0.05) -> float:
        """The variance less what chance could have added, and at least 1.

        What a fit leaves below ``least_share`` of the count is its own unfinished work, and weighs less.
        """
        spread = math.sqrt(2 * self.count)
        surplus = self.squared - self.left - standard_errors * spread
        return 1 + max(surplus, 0.0) / max(self.left, least_share * self.count, spread)

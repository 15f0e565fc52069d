"""Lines of Cartesian k-space that disagree with the others, as they do after motion.

A shift of the object multiplies a line p by exp(i(a + bk)) along it, and changes of gain or phase between
shots act alike. To first order that leaves (α + βk)·p in the residual, so this is the score test of complex α
and β on each line. It sees far less motion than the line's misfit does, and only what the coils' redundancy
keeps the image from absorbing.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.special import chdtri

from buqo_torch.calibration.mri.fit import ComplexFit
from buqo_torch.calibration.mri.kspace import Notes, power


def check_motion(fit: ComplexFit, log: Notes, withhold: bool, gross: float = 0.1) -> str | None:
    """Warn of stray lines. With ``withhold``, the reason to give no verdict if one is off by ``gross``."""
    if not len(errors := _stray_lines(fit)):
        return None
    withheld = withhold and errors.max() > gross
    remedy = "Correct the motion, or set data.sigma to test all the same"
    effect = f"No verdict is given. {remedy}." if withheld else "A faint structure may be their ghost."
    cause = f"{len(errors)} line(s) of k-space disagree with the rest, by up to {errors.max():.0%}"
    log.warn(f"{cause}, as after motion. {effect}")
    return f"the scan shows motion, so a structure may be a ghost. {remedy}" if withheld else None


def _stray_lines(fit: ComplexFit, alpha: float = 1e-4, least: float = 0.03, border: int = 6) -> np.ndarray:
    """The errors, as shares of their signal, of the lines along either axis that are off beyond chance.

    Args:
        fit: to all lines.
        alpha: the chance that noise alone flags any line.
        least: smaller errors are left out. Real scans without visible ghosts reach 2 %.
        border: lines this near the edge of k-space are left out. There the model wraps, and the data do not.
    """
    residuals, cycles = fit.residuals.numpy(), fit.model.samples.cycles
    predicted = fit.model.data[0].numpy() - residuals[0]
    products, energies, errors = (residuals * predicted.conj()).sum(1), power(predicted), []
    for across, along, side in zip(cycles, cycles[::-1], fit.model.maps.shape[2:], strict=True):
        places, line = np.unique(across, return_inverse=True)
        sums = coo_array((np.ones(len(line)), (line, np.arange(len(line)))))
        energy = sums @ energies + 1e-30
        slope = along - (sums @ (energies * along) / energy)[line]
        scores = np.zeros((2, len(places)))
        for term in (1, slope):
            scores += np.abs((products * term) @ sums.T) ** 2 / (sums @ (energies * term**2) + 1e-30)
        gained, by_chance = scores
        # The image absorbs more of a line that has no neighbours. The noise's draw shows how much.
        paired = np.isin(places - 1, places) | np.isin(places + 1, places)
        left = (np.bincount(paired, by_chance / 4) + 1)[1 * paired] / (np.bincount(paired) + 1)[1 * paired]
        chance = chdtri(4, alpha / (2 * len(places))) * left * max(1.0, fit.level or 1.0)
        stray = (gained > np.maximum(chance, least**2 * energy)) & (np.abs(places) <= side / 2 - border)
        errors.append(np.sqrt(gained / energy)[stray])
    return max(errors, key=np.sum)

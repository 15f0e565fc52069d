"""Priors: a norm of an analysis transform, or a convex potential, on a box."""

from buqo_torch.priors.convex import ConvexPrior
from buqo_torch.priors.norms import L1, L2, L12, LInfinity, Norm
from buqo_torch.priors.prior import SARA, Prior, TotalVariation, WaveletL1
from buqo_torch.priors.transform import Dictionary, Gradient, Identity, Transform
from buqo_torch.priors.wavelets import PeriodizedWavelet, PtwtWavelet, UndecimatedWavelet

__all__ = [
    "L1",
    "L2",
    "L12",
    "SARA",
    "ConvexPrior",
    "Dictionary",
    "Gradient",
    "Identity",
    "LInfinity",
    "Norm",
    "PeriodizedWavelet",
    "Prior",
    "PtwtWavelet",
    "TotalVariation",
    "Transform",
    "UndecimatedWavelet",
    "WaveletL1",
]

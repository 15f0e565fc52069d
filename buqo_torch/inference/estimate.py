"""The path at which the releases have this class."""

from buqo_torch.inference.paper.estimate import Estimate as Estimate

"""The path at which the releases have these classes, which pickled results name."""

from buqo_torch.inference.paper.result import FluxInterval as FluxInterval
from buqo_torch.inference.paper.result import Result as Result

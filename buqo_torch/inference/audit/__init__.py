"""The audit of a network's reconstructions."""

from buqo_torch.inference.audit.agreement import Audit, scale_warnings, units_warnings
from buqo_torch.inference.audit.run import audit, check_options

__all__ = ["Audit", "audit", "check_options", "scale_warnings", "units_warnings"]

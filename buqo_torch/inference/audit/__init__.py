"""The audit of a network's reconstructions."""

from buqo_torch.inference.audit.agreement import Audit as Audit
from buqo_torch.inference.audit.agreement import scale_warnings as scale_warnings
from buqo_torch.inference.audit.agreement import units_warnings as units_warnings
from buqo_torch.inference.audit.run import audit as audit
from buqo_torch.inference.audit.run import check_options as check_options

"""The ISMRMRD XML header, which fastMRI files carry too."""

import math
import re
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from buqo_torch.io.formats import check_size, reading
from buqo_torch.io.mri.scan import Log

_BANDS = r"(multi_?band|mb|sms|slice_?accel\w*?)_?factor"


class Space(NamedTuple):
    """Sizes along the readout, the phase encoding and the partitions. A field of view of 0 is unknown."""

    matrix: tuple[int, ...]
    millimetres: tuple[float, ...]


class Encoding:
    """Its ``centres`` are the counters of k = 0 along the phase encoding and the partitions; 0 is unknown."""

    def __init__(self, element: ElementTree.Element, bands: float) -> None:
        self.encoded, recon = _space(element, "encodedSpace"), _space(element, "reconSpace")
        self.recon = recon if min(recon.matrix[:2]) > 1 else self.encoded
        centres = [element.findtext(f"encodingLimits/kspace_encoding_step_{step}/center") for step in (1, 2)]
        self.centres = [int(centre or 0) for centre in centres]
        self.trajectory = (element.findtext("trajectory") or "cartesian").strip().lower()
        self.calibration_mode = (element.findtext("parallelImaging/calibrationMode") or "").strip().lower()
        described = element.findall("trajectoryDescription/userParameterLong")
        timing = {item.findtext("name"): _number(item, "value") for item in described}
        # An echo-planar readout may start before its gradient is flat.
        self.samples_ramps = timing.get("acqDelayTime", 0) < timing.get("rampUpTime", 0)
        self.bands = int(max(bands, _number(element, "parallelImaging/multiband/multiband_factor")))

    def check_one_band(self, log: Log) -> None:
        """The header may have outlived a separation of the slices. Only the user can say so."""
        if self.bands > 1:
            cause = f"header declares simultaneous multi-slice (multiband factor {self.bands})"
            if log.options.trajectory != "cartesian":
                raise log.error(
                    f"its {cause}, so each readout is a sum of slices. Separate them first, as slice-GRAPPA "
                    "does. If that was done, set data.trajectory=cartesian."
                )
            log.warn(f"The {cause}. No verdict holds unless the slices were separated.")

    def kept_share(self, axis: int) -> float:
        """The share of the encoded field of view that the image covers."""
        if self.encoded.millimetres[axis] and self.recon.millimetres[axis]:
            return min(1.0, self.recon.millimetres[axis] / self.encoded.millimetres[axis])
        return min(1.0, self.recon.matrix[axis] / self.encoded.matrix[axis])


def read_header(dataset: Any, log: Log) -> tuple[list[Encoding], float]:
    """Its encodings; and the receiver's noise bandwidth over its sampling rate, which is at most 1."""
    if dataset is None:
        return [], 1.0
    check_size(log.path, dataset.nbytes)
    with reading(log.path, "ISMRMRD header"):
        stored = np.asarray(dataset[()]).ravel()
        text = stored.tobytes() if stored.dtype.kind in "iu" else stored[0]
        text = text.encode() if isinstance(text, str) else bytes(text)
        if b"<!ENTITY" in text:
            raise ValueError("its XML declares entities")
        root = ElementTree.fromstring(text.strip(b"\0 \r\n"))
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        bandwidth = _number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth")
        # Converters that predate the format's own field state it as a parameter.
        bands = [
            _number(item, "value")
            for item in root.iterfind("userParameters/*")
            if re.fullmatch(_BANDS, item.findtext("name") or "", re.I) and not item.tag.endswith("String")
        ]
        encodings = [Encoding(element, max([1, *bands])) for element in root.findall("encoding")]
    return encodings, min(bandwidth, 1.0) or 1.0


def _space(element: ElementTree.Element, name: str) -> Space:
    return Space(
        tuple(max(1, int(_number(element, f"{name}/matrixSize/{axis}"))) for axis in "xyz"),
        tuple(_number(element, f"{name}/fieldOfView_mm/{axis}") for axis in "xyz"),
    )


def _number(element: ElementTree.Element, path: str) -> float:
    value = float(element.findtext(path) or 0)
    return value if 0 < value < math.inf else 0.0

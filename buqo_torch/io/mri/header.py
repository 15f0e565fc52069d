"""The ISMRMRD XML header, which fastMRI files carry too."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from buqo_torch.io.formats import check_size, reading
from buqo_torch.io.mri.scan import Log, Scan

_BANDS = r"(multi_?band|mb|sms|slice_?accel\w*?)_?factor"


@dataclass(frozen=True)
class Space:
    """Sizes along the readout, the phase encoding and the partitions. A field of view of 0 is unknown."""

    matrix: tuple[int, ...]
    millimetres: tuple[float, ...]


@dataclass(frozen=True)
class Encoding:
    encoded: Space
    recon: Space
    centres: tuple[int | None, ...]
    """The counters of k = 0 along the phase encoding and the partitions."""
    trajectory: str
    calibration_mode: str
    samples_ramps: bool
    """Whether an echo-planar readout starts before its gradient is flat."""
    bands: int
    """How many slices were excited at once."""

    def check_one_band(self, separated: bool, log: Log) -> None:
        """``separated`` is the user's word that the header outlived a separation of the slices."""
        if self.bands > 1:
            cause = f"header declares simultaneous multi-slice (multiband factor {self.bands})"
            if not separated:
                raise log.error(
                    f"its {cause}, so each readout is a sum of slices. Separate them first, as slice-GRAPPA "
                    "does. If that was done, set data.trajectory=cartesian."
                )
            log.warnings.append(f"The {cause}. No verdict holds unless the slices were separated.")

    def kept_share(self, axis: int) -> float:
        """The share of the encoded field of view that the image covers."""
        if self.encoded.millimetres[axis] and self.recon.millimetres[axis]:
            return min(1.0, self.recon.millimetres[axis] / self.encoded.millimetres[axis])
        return min(1.0, self.recon.matrix[axis] / self.encoded.matrix[axis])

    def kept_part(self, axis: int, size: int) -> tuple[int, int]:
        """How many of the axis's ``size`` pixels are not oversampling, and the first of them."""
        count = max(1, round(size * self.kept_share(axis)))
        return count, size // 2 - count // 2


@dataclass(frozen=True)
class Header:
    encodings: list[Encoding]
    noise_bandwidth: float
    """The receiver's noise bandwidth over its sampling rate: below 1, as its filter rolls off."""


def read_header(dataset: Any, log: Log) -> Header:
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
        encodings = [_encoding(element, max([1, *bands])) for element in root.findall("encoding")]
    return Header(encodings, bandwidth if 0 < bandwidth < 1 else 1.0)


def placed(scan: Scan, pixel: np.ndarray, log: Log, frame: np.ndarray | None = None, offset: int = 0) -> Scan:
    """With its affine, from a ``pixel`` in millimetres. The slice lies ``offset`` from the centre.

    The columns of ``frame`` (3, 4) are the axes' directions and the place of the centre, in RAS.
    """
    if frame is None:
        log.notes.append("The file gives the pixel size but no orientation, so left and right are unknown.")
        offset *= scan.depth > 1  # A lone slice without a position lies at the origin.
    affine = np.vstack([np.eye(3, 4) if frame is None else frame, [0, 0, 0, 1]]) * [*pixel, 1]
    affine[:, 3] = affine @ [-(scan.shape[0] // 2), -(scan.shape[1] // 2), offset, 1]
    return replace(scan, affine=affine, in_scanner=frame is not None)


def _encoding(element: ElementTree.Element, bands: float) -> Encoding:
    encoded, recon = _space(element, "encodedSpace"), _space(element, "reconSpace")
    if min(recon.matrix[:2]) < 2:
        recon = encoded
    centres = [element.findtext(f"encodingLimits/kspace_encoding_step_{step}/center") for step in (1, 2)]
    timing = {
        item.findtext("name"): _number(item, "value")
        for item in element.findall("trajectoryDescription/userParameterLong")
    }
    return Encoding(
        encoded,
        recon,
        tuple(int(centre) if centre else None for centre in centres),
        (element.findtext("trajectory") or "cartesian").strip().lower(),
        (element.findtext("parallelImaging/calibrationMode") or "").strip().lower(),
        timing.get("acqDelayTime", 0) < timing.get("rampUpTime", 0),
        int(max(bands, _number(element, "parallelImaging/multiband/multiband_factor"))),
    )


def _space(element: ElementTree.Element, name: str) -> Space:
    return Space(
        tuple(max(1, int(_number(element, f"{name}/matrixSize/{axis}"))) for axis in "xyz"),
        tuple(_number(element, f"{name}/fieldOfView_mm/{axis}") for axis in "xyz"),
    )


def _number(element: ElementTree.Element, path: str) -> float:
    value = float(element.findtext(path) or 0)
    return value if 0 < value < math.inf else 0.0

"""Images for a clinic's viewer: a derived DICOM series, which names no patient."""

from pathlib import Path

import numpy as np

from buqo_torch.core.errors import import_extra
from buqo_torch.io.atomic import atomic_path
from buqo_torch.io.measurements import Geometry

# The standard wants these attributes present, and lets them be empty.
_UNKNOWN = (
    "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber "
    "ReferringPhysicianName SeriesNumber Manufacturer Laterality"
)
_UNKNOWN_OF_MR = (
    "PatientPosition PositionReferenceIndicator ScanOptions MRAcquisitionType RepetitionTime EchoTime "
    "EchoTrainLength"
)


def write_dicom(folder: str | Path, image: np.ndarray, geometry: Geometry, description: str = "") -> None:
    """Write a real image (H, W) or volume (D, H, W) into ``folder``, one file a slice. NaN becomes zero.

    Series side by side share a study and a frame of reference, so that they overlay each other. An image
    whose left and right are unknown becomes a secondary capture, which states no orientation.
    """
    pydicom, folder = import_extra("pydicom", "dicom", "Writing DICOM"), Path(folder)
    uid, volume = pydicom.uid, np.nan_to_num(np.array(image, float, ndmin=3), posinf=0, neginf=0)
    slope = float(f"{np.abs(volume).max() / 32000 or 1:.6g}")
    # DICOM's coordinates are LPS, and the affine's RAS.
    affine = np.array(geometry.affine or np.eye(4))[:3] * [[-1], [-1], [1]]
    sizes, run = np.linalg.norm(affine[:, :3], axis=0), [str(folder.resolve().parent), str(affine)]

    def decimals(values: np.ndarray) -> list[str]:
        return [f"{each:.8g}" for each in values.ravel()]  # The format allows 16 characters.

    file = pydicom.Dataset()
    file.update(dict.fromkeys(_UNKNOWN.split()))
    file.StudyInstanceUID, file.SeriesInstanceUID = uid.generate_uid(entropy_srcs=run), uid.generate_uid()
    file.Modality, file.ImageType = "MR", ["DERIVED", "SECONDARY", "OTHER"]
    file.SpecificCharacterSet, file.SeriesDescription = "ISO_IR 192", f"RESEARCH ONLY {description}"[:64]
    file.RescaleSlope, file.RescaleIntercept, file.RescaleType = f"{slope:.6g}", 0, "US"
    if geometry.affine:
        file.PixelSpacing, file.SliceThickness = decimals(sizes[:2]), decimals(sizes)[2]
    if geometry.oriented:
        file.update(dict.fromkeys(_UNKNOWN_OF_MR.split()))
        file.SOPClassUID, file.ScanningSequence, file.SequenceVariant = uid.MRImageStorage, "RM", "NONE"
        file.FrameOfReferenceUID = uid.generate_uid(entropy_srcs=[*run, "frame"])
        # First the direction along a row, in which the column's index grows.
        file.ImageOrientationPatient = decimals((affine[:, :3] / sizes).T[[1, 0]])
    else:
        file.SOPClassUID, file.ConversionType = uid.SecondaryCaptureImageStorage, "WSD"
        file.PatientOrientation = None
    folder.mkdir(parents=True, exist_ok=True)
    for index, plane in enumerate(volume):
        # This gives each slice an instance UID of its own.
        file.set_pixel_data(np.rint(plane / slope).astype(np.int16), "MONOCHROME2", 16)
        file.InstanceNumber = index + 1
        if geometry.oriented:
            file.ImagePositionPatient = decimals(affine @ [0, 0, index, 1])
        with atomic_path(folder / f"{index + 1:04}.dcm") as partial:
            file.save_as(partial, enforce_file_format=True)

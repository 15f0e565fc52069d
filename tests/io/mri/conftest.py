"""A small scan with known truth, and writers that share no code with the readers."""

import h5py
import numpy as np
import pytest

from buqo_torch.io.mri.options import MriOptions
from buqo_torch.io.mri.reader import read_mri

COUNTERS = "kspace_encode_step_1 kspace_encode_step_2 average slice contrast phase repetition set segment"
HEAD = np.dtype(
    [("flags", "<u8"), ("sample_time_us", "<f4"), ("idx", [(name, "<u2") for name in COUNTERS.split()])]
    + [(name, "<u2") for name in ("number_of_samples", "active_channels", "discard_pre", "discard_post")]
    + [(name, "<u2") for name in ("center_sample", "encoding_space_ref", "trajectory_dimensions")]
    + [(name, "<f4", 3) for name in ("position", "read_dir", "phase_dir", "slice_dir")]
)


class Lab:
    """An asymmetric object with a smooth phase, seen by coils of unit root-sum-of-squares."""

    sigma = 0.005

    def __init__(self, folder):
        self.folder, self.random = folder, np.random.default_rng(0)

    def scene(self, shape=(32, 40), coils=4):
        rows, columns = np.meshgrid(*((np.arange(side) - side // 2) / side for side in shape), indexing="ij")
        image = np.exp(-(((rows / 0.36) ** 2 + (columns / 0.33) ** 2) ** 4)) * (0.6 + 0.5 * rows)
        image += 0.6 * np.exp(-((rows + 0.12) ** 2 + (columns - 0.15) ** 2) / 0.004)
        maps = np.stack(
            [
                np.exp(-2 * (rows - np.cos(turn) / 2) ** 2 - 2 * (columns - np.sin(turn) / 2) ** 2)
                * np.exp(1j * (turn + 2 * rows * np.sin(turn) + columns))
                for turn in 2 * np.pi * np.arange(coils) / coils + 0.3
            ]
        )
        return image, maps / np.linalg.norm(maps, axis=0), np.exp(1j * (1 + 2 * rows + 6 * columns**2))

    def noise(self, shape):
        return self.sigma * (self.random.normal(size=shape) + 1j * self.random.normal(size=shape))

    def transform(self, images, axes=(-2, -1)):
        return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes)

    def kspace(self, shape=(32, 40), coils=4, padding=0):
        """The image and its noisy k-space, with ``padding`` empty columns on each side."""
        image, maps, phase = self.scene(shape, coils)
        clean = self.transform(np.pad(maps * image * phase, ((0, 0), (0, 0), (padding, padding))))
        return image, clean + self.noise(clean.shape)

    def direct(self, images, k):
        """The unnormalised Fourier sums (coils, M), term by term."""
        rows, columns = (
            np.exp(-1j * np.outer(np.arange(side) - side // 2, along))
            for side, along in zip(images.shape[1:], k, strict=True)
        )
        return (images @ columns * rows).sum(1)

    def along(self, cycles, shape=(32, 32)):
        """The image and its noisy samples (coils, ...) at ``cycles`` (2, ...)."""
        image, maps, phase = self.scene(shape)
        k = 2 * np.pi * cycles.reshape(2, -1) / np.array(shape)[:, None]
        clean = self.direct(maps * image * phase, k) / np.sqrt(image.size)
        return image, (clean + self.noise(clean.shape)).reshape(len(maps), *cycles.shape[1:])

    def spokes(self, degrees, count=41, length=64, delay=0.0):
        angles, radii = (
            np.radians(degrees) * np.arange(count),
            (np.arange(length) - (length - 1) / 2 - delay) / 2,
        )
        return np.stack([np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)])

    def misfit(self, measurements, image):
        """χ² of ``image`` for each real measurement: about 1 if scale, maps, phase, k and σ are all right."""
        assert measurements.shape == image.shape
        residual = self.direct(measurements.coil_maps * image, measurements.k) - measurements.y
        return np.mean(np.abs(residual / measurements.sigma) ** 2) / 2

    def explains(self, measurements, image):
        """Whether ``image`` fits, and not just because σ is large."""
        tight = np.median(measurements.sigma) < 1.6 * self.sigma * np.sqrt(image.size)
        return tight and self.misfit(measurements, image) < 1.15

    def read(self, path, **options):
        return read_mri(
            path, MriOptions(**{k: str(v) if hasattr(v, "parent") else v for k, v in options.items()})
        )

    def npy(self, array, name="scan.npy"):
        np.save(self.folder / name, array)
        return self.folder / name

    def cfl(self, array, name="scan"):
        (self.folder / f"{name}.hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape)) + " \n")
        (self.folder / f"{name}.cfl").write_bytes(array.astype("<c8").tobytes(order="F"))
        return self.folder / f"{name}.cfl"

    def header(self, encoded, recon=None, centres=None, trajectory="cartesian", extra="", system=""):
        """Sizes are (x, y, z), and pixels are 2×3×5 mm."""

        def space(name, sizes):
            matrix = "".join(f"<{axis}>{size}</{axis}>" for axis, size in zip("xyz", sizes, strict=True))
            field = "".join(
                f"<{a}>{size * mm}</{a}>" for a, size, mm in zip("xyz", sizes, (2, 3, 5), strict=True)
            )
            return (
                f"<{name}><matrixSize>{matrix}</matrixSize><fieldOfView_mm>{field}</fieldOfView_mm></{name}>"
            )

        limits = "".join(
            f"<kspace_encoding_step_{step}><center>{centre}</center></kspace_encoding_step_{step}>"
            for step, centre in enumerate(centres or (encoded[1] // 2, encoded[2] // 2), 1)
        )
        return (
            f'<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{system}<encoding>'
            f"{space('encodedSpace', encoded)}{space('reconSpace', recon or encoded)}<encodingLimits>{limits}"
            f"</encodingLimits><trajectory>{trajectory}</trajectory>{extra}</encoding></ismrmrdHeader>"
        )

    def lines(self, kspace, rows=None, shift=0, **fields):
        rows = range(kspace.shape[1]) if rows is None else rows
        return [{"data": kspace[:, row], "kspace_encode_step_1": row - shift, **fields} for row in rows]

    def ismrmrd(self, header, readouts, name="scan.h5", group="dataset"):
        floats = h5py.vlen_dtype(np.float32)
        records = np.zeros(len(readouts), [("head", HEAD), ("traj", floats), ("data", floats)])
        for number, readout in enumerate(readouts):
            fields, head = dict(readout), records["head"][number : number + 1]
            data = np.ascontiguousarray(fields.pop("data"), np.complex64)
            trajectory = fields.pop("traj", np.zeros((0, data.shape[1])))
            records["data"][number] = data.view(np.float32).ravel()
            records["traj"][number] = trajectory.T.astype(np.float32).ravel()
            head["active_channels"], head["number_of_samples"] = data.shape
            head["center_sample"], head["trajectory_dimensions"] = data.shape[1] // 2, len(trajectory)
            head["flags"] = sum(1 << (flag - 1) for flag in fields.pop("flags", ()))
            for key, value in fields.items():
                (head if key in HEAD.names else head["idx"])[key] = value
        with h5py.File(self.folder / name, "w") as file:
            file[f"{group}/data"] = records
            file.create_dataset(f"{group}/xml", data=[header], dtype=h5py.string_dtype())
        return self.folder / name


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from buqo_torch.core.errors import InputError
from buqo_torch.io.mri.options import MriOptions
from buqo_torch.physics.mri import MultiCoilMRI


def said(measurements, text):
    return any(text in note for note in measurements.notes)


@pytest.mark.parametrize("shape", [(32, 40), (33, 27)])
@pytest.mark.parametrize("coil_axis", [0, 1, 2])
def test_the_true_image_explains_a_plain_array(lab, shape, coil_axis):
    image, kspace = lab.kspace(shape)
    measurements = lab.read(lab.npy(np.moveaxis(kspace, 0, coil_axis)))
    assert lab.explains(measurements, image)
    assert not lab.explains(measurements, image[::-1, ::-1])
    assert said(measurements, f"Took axis {coil_axis}")


def test_only_acquired_samples_count_and_lie_exactly_on_the_grid(lab):
    image, kspace = lab.kspace()
    mask = np.zeros((32, 40), bool)
    mask[::2], mask[10:22] = True, True
    measurements = lab.read(lab.npy(kspace * mask))
    rows, columns = mask.nonzero()
    assert np.array_equal(measurements.k, [2 * np.pi * (rows - 16) / 32, 2 * np.pi * (columns - 20) / 40])
    assert MultiCoilMRI(measurements.coil_maps, k=measurements.k).cartesian
    assert lab.explains(measurements, image)


def test_one_coil_and_real_pairs(lab):
    image, kspace = lab.kspace(coils=1)
    assert lab.explains(lab.read(lab.npy(kspace[0])), image)
    assert lab.explains(lab.read(lab.npy(np.stack([kspace.real, kspace.imag], -1))), image)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_data_is_the_scale_of_the_image(lab, scale):
    image, kspace = lab.kspace()
    assert 0.4 < lab.misfit(lab.read(lab.npy((scale * kspace).astype(np.complex64))), scale * image) < 1.15


def test_partial_fourier_zero_filled_or_cut_off(lab):
    image, kspace = lab.kspace((48, 40))
    kspace[:, :15] = 0
    filled = lab.read(lab.npy(kspace))
    assert filled.y.shape == (4, 33 * 40)
    assert lab.explains(filled, image)
    cut = lab.read(lab.npy(kspace[:, 15:]), shape=(48, 40))
    assert np.array_equal(cut.k, filled.k)
    assert lab.explains(cut, image * np.sqrt(48 / 33))


@pytest.mark.parametrize("shift", [(2, -1), (7, -9), (16, 20)])
def test_off_centre_kspace(lab, shift):
    image, kspace = lab.kspace()
    assert lab.explains(lab.read(lab.npy(np.roll(kspace, shift, (1, 2)))), image)


def test_an_image_that_was_not_shifted_before_its_transform(lab):
    image, maps, phase = lab.scene()
    kspace = np.fft.fft2(maps * image * phase, norm="ortho") + lab.noise(maps.shape)
    for stored in (kspace, np.fft.fftshift(kspace, (1, 2))):
        measurements = lab.read(lab.npy(stored))
        assert lab.explains(measurements, image)
        assert said(measurements, "split across")


def test_oversampling_and_another_shape(lab):
    image, kspace = lab.kspace(padding=20)
    assert lab.explains(lab.read(lab.npy(kspace), oversampling=2), image)
    finer = lab.read(lab.npy(kspace), oversampling=2, shape=(64, 80))
    assert lab.misfit(finer, lab.scene((64, 80))[0]) < 1.15
    coarser = lab.read(lab.npy(kspace), oversampling=2, shape=(24, 30))
    assert coarser.y.shape == (4, 24 * 30)
    assert lab.misfit(coarser, lab.scene((24, 30))[0]) < 1.3


def test_stacks_and_volumes_need_their_axis_named(lab):
    image, maps, phase = lab.scene()
    slices = np.arange(1, 7)[:, None, None, None] / 4 * maps * image * phase
    stack = lab.npy(lab.transform(slices) + lab.noise(slices.shape))
    with pytest.raises(InputError, match=r"data\.slice_axis"):
        lab.read(stack)
    assert lab.explains(lab.read(stack, slice_axis=0), image)
    with pytest.raises(InputError, match="no slice 6, only 0 to 5"):
        lab.read(stack, slice_axis=0, slice=6)
    volume = lab.npy(lab.transform(slices, (0, 2, 3)) + lab.noise(slices.shape), "volume.npy")
    assert lab.explains(lab.read(volume, partition_axis=0, slice=1), image / 2)


def test_an_ambiguous_coil_axis_is_not_guessed(lab):
    image, kspace = lab.kspace((24, 24), coils=16)
    with pytest.raises(InputError, match=r"data\.coil_axis"):
        lab.read(lab.npy(kspace))
    assert lab.explains(lab.read(lab.npy(kspace), coil_axis=-3), image)


@pytest.mark.parametrize("name", ["scan é.cfl", "scan é.hdr", "scan é"])
def test_bart_by_any_of_its_names(lab, name):
    image, kspace = lab.kspace()
    lab.cfl(kspace.transpose(1, 2, 0)[None], "scan é")
    assert lab.explains(lab.read(lab.folder / name), image)


def test_bart_in_capitals_with_windows_line_ends(lab):
    image, kspace = lab.kspace()
    lab.cfl(kspace.transpose(1, 2, 0)[:, :, None]).rename(lab.folder / "a.b.CFL")
    (lab.folder / "a.b.HDR").write_bytes(b"# Dimensions\r\n32 40 1 4\r\n# Command\r\nfft 3\r\n")
    assert lab.explains(lab.read(lab.folder / "a.b.CFL"), image)


def test_bart_counters_and_averages(lab):
    image, maps, phase = lab.scene()
    clean = lab.transform(maps * image * phase).transpose(1, 2, 0).reshape(32, 40, 1, 4, *[1] * 11)
    gains = np.arange(1, 13).reshape(2, 1, 1, 1, 1, 2, 1, 1, 3, 1) / 8
    clean = (clean * gains).repeat(2, 14)
    path = lab.cfl(clean + lab.noise(clean.shape))
    measurements = lab.read(path, contrast=1, repetition=0, slice=2, sigma=lab.sigma)
    assert lab.explains(measurements, image * 9 / 8)
    assert measurements.sigma == pytest.approx(lab.sigma * np.sqrt(image.size / 2))


@pytest.mark.parametrize("undersampled", [False, True])
def test_a_bart_volume_is_sliced_across_a_fully_sampled_axis(lab, undersampled):
    image, maps, phase = lab.scene()
    slices = (np.arange(1, 6)[:, None, None, None] / 4 * maps * image * phase).transpose(0, 2, 3, 1)
    slices = slices if undersampled else slices.transpose(1, 2, 0, 3)
    volume = lab.transform(slices, (0, 1, 2)) + lab.noise(slices.shape)
    if undersampled:
        volume[:, 1:8:2, ::2] = 0
    assert lab.explains(lab.read(lab.cfl(volume), slice=3), image)


def test_fastmri_with_oversampling_padding_and_a_mask(lab):
    image, maps, phase = lab.scene((32, 32))
    padded = np.pad(maps * image * phase, ((0, 0), (16, 16), (4, 4)))
    stack = lab.transform(np.array([0.5, 1, 2])[:, None, None, None] * padded) + lab.noise((3, 4, 64, 40))
    path = lab.folder / "knee.H5"
    with h5py.File(path, "w") as file:
        file["kspace"], file["ismrmrd_header"] = (
            stack.astype(np.complex64),
            lab.header((64, 40, 1), (32, 32, 1)),
        )
        file["reconstruction_rss"] = np.zeros((3, 32, 32))
    measurements = lab.read(path)
    assert lab.explains(measurements, image)
    assert np.diag(measurements.geometry.affine).tolist() == [2, 3, 5, 1]
    with h5py.File(path, "a") as file:
        file["mask"] = mask = (np.arange(40) % 2 == 0) | (np.abs(np.arange(40) - 20) < 7)
        del file["ismrmrd_header"]
    measurements = lab.read(path, slice=0)
    assert measurements.y.shape == (4, 32 * mask.sum())
    assert lab.explains(measurements, np.pad(image, ((0, 0), (4, 4))) / 2)


def test_a_fastmri_slice_of_noise_alone_is_still_read(lab):
    with h5py.File(lab.folder / "edge.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = lab.noise((1, 4, 32, 40)), lab.header((32, 40, 1))
    assert lab.explains(lab.read(lab.folder / "edge.h5"), np.zeros((32, 40)))


def test_single_coil_fastmri_is_a_stack_of_slices(lab):
    image, kspace = lab.kspace(coils=1)
    with h5py.File(lab.folder / "one.h5", "w") as file:
        file["kspace"] = np.concatenate([3 * kspace, kspace, 2 * kspace])
    assert lab.explains(lab.read(lab.folder / "one.h5"), image)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_matlab(lab, version):
    image, kspace = lab.kspace()
    stored, path = kspace.transpose(1, 2, 0), lab.folder / "scan.mat"
    if version == "5":
        savemat(path, {"DATA": stored, "TE": 4.0})
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            file["DATA"] = np.rec.fromarrays([stored.T.real, stored.T.imag], names="real,imag")
            file["DATA"].attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert lab.explains(lab.read(path), image)


def test_one_of_several_arrays_must_be_chosen(lab):
    image, kspace = lab.kspace()
    np.savez(lab.folder / "two.npz", first=2 * kspace, second=kspace)
    with pytest.raises(InputError, match=r"first \(4, 32, 40\), second.*data\.variable"):
        lab.read(lab.folder / "two.npz")
    assert lab.explains(lab.read(lab.folder / "two.npz", variable="second"), image)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (lambda k: np.abs(k), {}, r"image and not k-space.*data\.image"),
        (lambda k: 0 * k, {}, "all zero"),
        (lambda k: np.where(np.abs(k) > 3, np.nan, k), {}, "NaN"),
        (lambda k: np.exp(1j * np.angle(k)), {}, "no echo"),
        (lambda k: k * (np.arange(40) % 2 == 0), {}, r"fully sampled centre.*data\.coil_maps"),
        (lambda k: k[:0], {}, "empty"),
        (lambda k: k[0, 0], {}, "not those of one"),
        (lambda k: np.array([{}], object), {}, "pickled"),
        (lambda k: k, {"contrast": 1}, r"data\.contrast=1"),
        (lambda k: k, {"slice": 2}, r"data\.slice_axis"),
        (lambda k: k, {"coil_axis": 3}, "has 3 axes"),
        (lambda k: k, {"shape": (9000, 9000)}, "limits of 2 to 4096"),
        (lambda k: k, {"trajectory": "spiral"}, "radial_golden"),
    ],
)
def test_unusable_arrays(lab, array, options, message):
    with pytest.raises(InputError, match=message):
        lab.read(lab.npy(array(lab.kspace()[1])), **options)


@pytest.mark.parametrize("kind", ["npy", "npz", "cfl", "h5", "mat"])
def test_truncated_files(lab, kind):
    kspace, path = lab.kspace()[1], lab.folder / f"scan.{kind}"
    {
        "npy": lambda: lab.npy(kspace),
        "npz": lambda: np.savez(path, kspace=kspace),
        "cfl": lambda: lab.cfl(kspace.T[None]),
        "h5": lambda: lab.ismrmrd(lab.header((40, 32, 1)), lab.lines(kspace)),
        "mat": lambda: savemat(path, {"kspace": kspace}),
    }[kind]()
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="truncated"):
        lab.read(path)


def test_files_that_are_missing_foreign_or_huge(lab):
    (lab.folder / "meas.dat").write_bytes(b"\x01\x02" * 400)
    (lab.folder / "alone.cfl").write_bytes(b"\x01\x02" * 400)
    with h5py.File(lab.folder / "huge.h5", "w") as file:
        file.create_dataset("kspace", (1, 64, 10**5, 10**5), np.complex64, chunks=(1, 1, 8, 8))
    messages = {
        "meas.dat": "no format",
        "alone.cfl": r"alone\.hdr is missing",
        "huge.h5": "GB",
        "no.npy": "not exist",
    }
    for name, message in messages.items():
        with pytest.raises(InputError, match=message):
            lab.read(lab.folder / name)


@pytest.mark.parametrize(
    "options",
    [{"slice": -1}, {"slice": True}, {"sigma": 0}, {"shape": (4,)}, {"phase": "no"}, {"virtual_coils": 0}],
)
def test_bad_options_name_their_key(options):
    with pytest.raises(InputError, match=f"data.{next(iter(options))} must be"):
        MriOptions(**options)

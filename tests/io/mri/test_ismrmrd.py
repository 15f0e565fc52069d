import nibabel
import numpy as np
import pytest

from buqo_torch.core.errors import InputError
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.viewers import write_nifti

NOISE, CALIBRATION, BOTH, REVERSE, NAVIGATOR, PHASE_CORRECTION, DUMMY = 19, 20, 21, 22, 23, 24, 27


def test_a_file_from_the_reference_library(lab):
    import ismrmrd

    image, kspace = lab.kspace(padding=20)
    dataset = ismrmrd.Dataset(str(lab.folder / "scan.mrd"), "scan")
    dataset.write_xml_header(lab.header((80, 32, 1), (40, 32, 1)))
    noise = ismrmrd.Acquisition.from_array(lab.noise((4, 900)).astype(np.complex64))
    noise.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    dataset.append_acquisition(noise)
    for row in range(32):
        line = ismrmrd.Acquisition.from_array(kspace[:, row].astype(np.complex64), center_sample=40)
        line.idx.kspace_encode_step_1 = row
        dataset.append_acquisition(line)
    dataset.close()
    measurements = lab.read(lab.folder / "scan.mrd")
    assert lab.explains(measurements, image)
    assert any("noise scan of 900" in note for note in measurements.notes)


def test_counters_choose_and_other_readouts_stay_out(lab):
    image, kspace = lab.kspace()
    wanted = {"slice": 2, "contrast": 1, "repetition": 3, "phase": 1, "set": 1}
    readouts = lab.lines(kspace, **wanted)
    for counter in wanted:
        readouts += lab.lines(3 * kspace, **{**wanted, counter: 0})
    for flag in (NAVIGATOR, PHASE_CORRECTION, DUMMY):
        readouts += lab.lines(9 * kspace, [16], flags=[flag], **wanted)
    path = lab.ismrmrd(lab.header((40, 32, 1)), readouts)
    assert lab.explains(lab.read(path, slice=2, contrast=1, repetition=3, cardiac_phase=1, set=1), image)
    with pytest.raises(InputError, match="no repetition 1, only 0, 3"):
        lab.read(path, contrast=1, repetition=1)


@pytest.mark.parametrize("encoded_lines", [32, 22])
def test_partial_fourier_with_an_asymmetric_oversampled_echo(lab, encoded_lines):
    image, kspace = lab.kspace(padding=20)
    readouts = lab.lines(kspace[..., 13:], range(10, 32), shift=10, center_sample=27)
    header = lab.header((80, 32, 1), (40, 32, 1), centres=(6, 0))
    header = header.replace("<y>32</y>", f"<y>{encoded_lines}</y>", 1)
    measurements = lab.read(lab.ismrmrd(header, readouts))
    assert measurements.k[0].min() == pytest.approx(-2 * np.pi * 6 / 32)
    assert measurements.y.shape[1] < 22 * 34
    assert lab.explains(measurements, image)


def test_discarded_samples_are_left_out(lab):
    image, kspace = lab.kspace()
    padded = np.pad(kspace, ((0, 0), (0, 0), (3, 5)), constant_values=50)
    readouts = lab.lines(padded, discard_pre=3, discard_post=5, center_sample=23)
    assert lab.explains(lab.read(lab.ismrmrd(lab.header((40, 32, 1)), readouts)), image)


def test_averages_lower_the_noise_of_their_lines(lab):
    image, kspace = lab.kspace()
    readouts = lab.lines(kspace)
    for average in (1, 2, 3):
        readouts += lab.lines(lab.kspace()[1], range(12, 20), average=average)
    measurements = lab.read(lab.ismrmrd(lab.header((40, 32, 1)), readouts), sigma=lab.sigma)
    sigma = measurements.sigma[0].reshape(32, 40) / np.sqrt(image.size)
    assert np.allclose(sigma[12:20], lab.sigma / 2) and np.allclose(sigma[:12], lab.sigma)
    assert lab.explains(measurements, image)


@pytest.mark.parametrize("corrected", [True, False])
def test_reversed_lines(lab, corrected):
    image, maps, phase = lab.scene()
    error = np.exp(1j * (0.4 + 1.5 * (np.arange(40) - 20) / 40)) if corrected else 1
    ahead, back = (lab.transform(maps * image * phase * e) + lab.noise(maps.shape) for e in (1, error))
    readouts = lab.lines(ahead, range(0, 32, 2)) + lab.lines(
        back[..., ::-1], range(1, 32, 2), flags=[REVERSE]
    )
    if corrected:
        readouts += lab.lines(ahead, [16], flags=[PHASE_CORRECTION])
        readouts += lab.lines(back[..., ::-1], [16], flags=[PHASE_CORRECTION, REVERSE])
    measurements = lab.read(lab.ismrmrd(lab.header((40, 32, 1), trajectory="epi"), readouts))
    assert lab.explains(measurements, image)
    assert any("ghost" in warning for warning in measurements.warnings) != corrected


@pytest.mark.parametrize(("mode", "lines"), [("embedded", 24), ("separate", 16), ("interleaved", 16)])
def test_calibration_lines(lab, mode, lines):
    image, kspace = lab.kspace()
    readouts = lab.lines(kspace, range(0, 32, 2))
    if mode == "embedded":
        readouts += lab.lines(kspace, range(9, 24, 2), flags=[CALIBRATION])
    elif mode == "separate":
        readouts += lab.lines(2j * lab.kspace()[1][..., 8:32], range(8, 24), flags=[CALIBRATION])
    else:
        readouts += lab.lines(kspace, range(1, 32, 2), repetition=1)
    header = lab.header(
        (40, 32, 1), extra=f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"
    )
    measurements = lab.read(lab.ismrmrd(header, readouts))
    assert measurements.y.shape == (4, lines * 40)
    assert lab.explains(measurements, image)


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize(
    ("noise_dwell", "dwell", "bandwidth"), [(10, 2.5, 1), (5, 5, 0.5), (0, 0, 1), (0, 4, 1)]
)
def test_the_noise_scan_is_scaled_by_its_dwell_time(lab, separate, noise_dwell, dwell, bandwidth):
    image, kspace = lab.kspace()
    level = np.sqrt(bandwidth * (dwell / noise_dwell if noise_dwell else 1))
    noise = [{"data": level * lab.noise((4, 2000)), "flags": [NOISE], "sample_time_us": noise_dwell}]
    system = f"<relativeReceiverNoiseBandwidth>{bandwidth}</relativeReceiverNoiseBandwidth>"
    header = lab.header(
        (40, 32, 1), system=f"<acquisitionSystemInformation>{system}</acquisitionSystemInformation>"
    )
    path = lab.ismrmrd(header, lab.lines(kspace, sample_time_us=dwell) + ([] if separate else noise))
    measurements = lab.read(path, noise=lab.ismrmrd(header, noise, "noise.h5") if separate else None)
    assert 1 < measurements.sigma.min() / np.sqrt(image.size) / lab.sigma < 1.04
    assert not measurements.warnings


def test_a_noise_scan_on_another_scale_is_not_believed(lab):
    image, kspace = lab.kspace()
    noise = [{"data": lab.noise((4, 500)) / 100, "flags": [NOISE]}]
    measurements = lab.read(lab.ismrmrd(lab.header((40, 32, 1)), noise + lab.lines(kspace)))
    assert lab.explains(measurements, image)
    assert "times as noisy" in measurements.warnings[0]


def test_a_volume_is_sliced_across_its_partitions(lab):
    image, maps, phase = lab.scene()
    slices = np.arange(1, 7)[:, None, None, None] / 4 * maps * image * phase
    volume = lab.transform(slices, (0, 2, 3)) + lab.noise(slices.shape)
    readouts = [line for z in range(6) for line in lab.lines(volume[z], kspace_encode_step_2=z)]
    measurements = lab.read(
        lab.ismrmrd(lab.header((40, 32, 6), (40, 32, 4)), readouts), slice=0, sigma=lab.sigma
    )
    assert lab.explains(measurements, image / 2)
    assert measurements.sigma == pytest.approx(lab.sigma * np.sqrt(image.size))


def test_a_volume_with_undersampled_partitions_is_sliced_across_the_readout(lab):
    image, maps, phase = lab.scene((24, 20))
    slices = (maps * image * phase)[..., None] * np.arange(1, 7) / 4
    volume = lab.transform(slices, (1, 2, 3)) + lab.noise(slices.shape)
    rows = [range(24) if 4 < z < 15 else range(z % 2, 24, 2) for z in range(20)]
    readouts = [
        line for z in range(20) for line in lab.lines(volume[:, :, z], rows[z], kspace_encode_step_2=z)
    ]
    measurements = lab.read(lab.ismrmrd(lab.header((6, 24, 20)), readouts), slice=1, sigma=lab.sigma)
    assert lab.explains(measurements, image / 2)


@pytest.mark.parametrize("unit", [1 / 32, 1, 2, None])
def test_stored_and_named_trajectories(lab, unit):
    cycles = lab.spokes(360 / 41)
    image, values = lab.along(cycles[::-1])
    readouts = lab.lines(values)
    for line, points in zip(readouts, cycles.swapaxes(0, 1), strict=True):
        line |= {"traj": np.vstack([unit * points, np.hypot(*points)])} if unit else {}
    path = lab.ismrmrd(lab.header((64, 41, 1), (32, 32, 1), trajectory="radial"), readouts)
    if unit is None:
        with pytest.raises(InputError, match="stores no trajectory"):
            lab.read(path)
    assert lab.explains(lab.read(path, trajectory=None if unit else "radial_360"), image)


def test_a_stack_of_stars(lab):
    cycles = lab.spokes(111.246)
    image, values = lab.along(cycles[::-1])
    stack = lab.transform(np.array([1, 3, 2])[:, None, None, None] * values, (0,))
    readouts = [
        {**line, "traj": np.vstack([cycles[:, spoke], np.full(64, z - 1)])}
        for z in range(3)
        for spoke, line in enumerate(lab.lines(stack[z], kspace_encode_step_2=z))
    ]
    path = lab.ismrmrd(lab.header((64, 41, 3), (32, 32, 3), trajectory="radial"), readouts)
    assert lab.explains(lab.read(path, slice=0), image)


@pytest.mark.parametrize(("shape", "step"), [(None, 1), ((64, 80), 0.5)])
def test_the_nifti_file_lies_where_the_header_says(lab, shape, step):
    placed = {
        "position": (10, 20, 30),
        "read_dir": (0, 1, 0),
        "phase_dir": (0, 0, -1),
        "slice_dir": (1, 0, 0),
    }
    path = lab.ismrmrd(lab.header((80, 32, 1), (40, 32, 1)), lab.lines(lab.kspace(padding=20)[1], **placed))
    measurements = lab.read(path, shape=shape)
    image = lab.random.random(measurements.shape)
    write_nifti(lab.folder / "map.nii.gz", image, measurements.geometry)
    volume = nibabel.load(lab.folder / "map.nii.gz")
    assert np.allclose(volume.get_fdata()[:, :, 0], image)
    row, column = np.array(image.shape) // 2
    for affine in (volume.get_sform(), volume.get_qform()):
        assert np.allclose(affine @ [row, column, 0, 1], [-10, -20, 30, 1], atol=1e-4)
        assert np.allclose(
            affine @ [row + 1, column + 1, 1, 1], [-15, -20 - 2 * step, 30 - 3 * step, 1], atol=1e-4
        )


def test_nifti_without_geometry_has_the_identity(lab):
    write_nifti(lab.folder / "map.nii", np.ones((3, 4)), Geometry())
    volume = nibabel.load(lab.folder / "map.nii")
    assert volume.shape == (3, 4, 1) and np.array_equal(volume.affine, np.eye(4))


def test_unusable_files(lab):
    lines, header = lab.lines(lab.kspace()[1]), lab.header((40, 32, 1))
    ramps = "<userParameterLong><name>rampUpTime</name><value>100</value></userParameterLong>"
    cases = {
        "no imaging readouts": (header, [{**line, "flags": [NOISE]} for line in lines]),
        "ISMRMRD header": (header[:200], lines),
        "limits of 2 to 4096": (lab.header((60000, 60000, 1)), lines),
        r"\[2, 4\] coils": (header, [*lines, {"data": lines[0]["data"][:2]}]),
        "truncated or corrupt": (header, [{**line, "number_of_samples": 38} for line in lines]),
        "ramps": (
            lab.header((40, 32, 1), extra=f"<trajectoryDescription>{ramps}</trajectoryDescription>"),
            lines,
        ),
    }
    for message, content in cases.items():
        with pytest.raises(InputError, match=message):
            lab.read(lab.ismrmrd(*content))

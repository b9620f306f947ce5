"""What a file says of its numbers is followed, or the file is refused."""

import itertools

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from fpjax.files import FileError, list_variables, read_array, read_channel, read_gain, read_inputs

GAIN = np.array([[1, 0.001], [0.3, 0.2]])
RNG = np.random.default_rng(2)
H = RNG.normal(size=(5, 3, 3)) + 1j * RNG.normal(size=(5, 3, 3))
POWERS = abs(H) ** 2


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(text):
    with open("g.csv", "w", encoding="utf-8") as file:
        file.write(text.replace(" / ", "\n"))
    return "g.csv"


def mat(**variables):
    scipy.io.savemat("a.mat", variables)
    return "a.mat"


@pytest.mark.parametrize(
    "text",
    [
        ",rx1,rx2 / tx1,1,0.3 / tx2,0.001,0.2",
        "rx1,rx2 / 1,0.3 / 0.001,0.2",
        ",rx2,rx1 / tx1,0.3,1 / tx2,0.2,0.001",
        "from\\to,B,A / A,0.3,1 / B,0.2,0.001",
        "Tx 1,1,0.3 / Tx 2,0.001,0.2",
        "tx\\rx,1,2 / 1,1,0.3 / 2,0.001,0.2",
        "From/To,A,B / A,1,0.3 / B,0.001,0.2",
        "transmitter,a,b / 1,1,0.3 / 2,0.001,0.2",
        ",Receiver A,Receiver B / Transmitter A,1,0.3 / Transmitter B,0.001,0.2",
        ",R1,R2 / T1,1,0.3 / T2,0.001,0.2",
        ",D1,D2 / S1,1,0.3 / S2,0.001,0.2",
        "tx,UE1,UE2 / 1,1,0.3 / 2,0.001,0.2",
        ",receiver, / ,1,2 / a,1,0.3 / b,0.001,0.2",
        "# rows: transmitters, columns: receivers / 1,0.3 / 0.001,0.2",
        "Gains with transmitters in rows / 1,0.3 / 0.001,0.2",
        "# gain[tx][rx] / 1,0.3 / 0.001,0.2",
        "rx1,rx2 / lin,lin / 1,0.3 / 0.001,0.2",
        ",user1,user2 / user1,1,0.001 / user2,0.3,0.2",
        "Run 3,a,b / sample1,1,0.001 / sample2,0.3,0.2",
        "tx,rx,gain / id,id,linear / 1,1,1 / 1,2,0.3 / 2,1,0.001 / 2,2,0.2",
        "tx,rx,gain / carol,dave,1 / carol,bob,0.3 / alice,dave,0.001 / alice,bob,0.2",
        "# rx1 rx2 / 1 0.3 / 0.001 0.2",
        ",BS1,BS2 / UE1,1,0.001 / UE2,0.3,0.2",
        "tx,rx,gain / 1,1,1 / 1,2,0.3 / 2,1,0.001 / 2,2,0.2",
        "gain;RX_id;TxIndex / 0,2;10;10 / 0,3;10;9 / 1;9;9 / 0,001;9;10",
        "from,to,gain,remark / A,B,0.3,weak / A,A,1 / B,A,0.001 / B,B,0.2",
        ",source,destination,g / 0,s1,d1,1 / 1,s1,d2,0.3 / 2,s2,d1,0.001 / 3,s2,d2,0.2",
        "# tx rx gain / 0.0e+00 0.0e+00 1 / 0.0e+00 1.0e+00 0.3 / 1.0e+00 0.0e+00 1e-3 / 1.0e+00 1.0e+00 0.2",
    ],
)
def test_labels_say_which_end_is_which(text):
    assert_array_equal(read_gain(table(text)), GAIN)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",UE1,UE2 / BS1,1,0.3 / BS2,0.001,0.2", "either link"),
        (",tx1,tx2 / tx1,1,0.3 / tx2,0.001,0.2", "rows tx, and the columns tx"),
        ("rx\\tx,a,b / tx1,1,0.3 / tx2,0.001,0.2", "rows rx and tx"),
        ("tx,rx,gain / 1,1,1 / 1,2,0.3 / 2,2,0.2", "no row for tx 2, rx 1"),
        ("tx,rx,gain / 1,1,1 / 1,1,0.3", "line 3 repeats tx 1, rx 1 from line 2"),
        ("tx,rx,gain / 1,1,1 / ,2,0.3", "line 3: the tx is empty"),
        ("tx,rx,gain / 1,1,1 / 1,2,high / 2,1,1 / 2,2,1", "line 3, column 3"),
        ("tx,rx,re / 1,1,1", "without the other"),
        ("tx,rx,gain / carol,bob,1 / alice,dave,2 / alice,bob,3 / carol,dave,4", "which belong to one link"),
        ("tx,rx,gain / 1,rx1,1 / 1,eve1,2 / 2,rx1,3 / 2,eve1,4", "users and eavesdroppers"),
        ("a,b,gain / x,x,1 / y,y,2 / x,y,3 / y,x,4", "need headings"),
        ("tx,rx,gain,unit / 1,1,3,dB", "mentions dB"),
        ("tx,rx,gain / ,,dB / 1,1,3", "mentions dB"),
        ("mag,phase / 1,0.3 / 2,0.2", "phases"),
        ("abs_h1,abs_h2 / 1,0.3 / 2,0.2", "amplitude"),
        ("Path loss / 80,110 / 115,90", "mentions a loss"),
        ("g11,g12,g21,g22" + " / 0.5,0.1,0.2,0.9" * 4, "4 draws of 2 links"),
        ("1,1,0.5,0.1 / 1,2,0.3,-0.2 / 2,1,0.1,0.4 / 2,2,0.7,0.1", "look like indices"),
        ("1,0.5,0.1 / 2,0.3,0.2 / 3,0.1,0.4", "may be labels"),
    ],
)
def test_a_table_in_doubt_is_refused(text, cause):
    with pytest.raises(FileError, match=cause):
        read_gain(table(text))


def test_axes_overrule_labels_and_the_note_says_so():
    inputs = read_inputs(table("rx1,rx2 / 1,0.3 / 0.001,0.2"), "sum_rate", axes="rx,tx")
    assert_array_equal(inputs.arrays["gain"], GAIN.T)
    assert "its own labels say ?,rx" in inputs.notes[0]


@pytest.mark.parametrize(
    "text",
    ["1,1,2 / .3,.5,.1 / .2,.1,.4", "1,0,.2 / 0,1,.3 / 0,0,1.5", "1,0,0,.1 / 0,1,0,.3 / 0,0,1,.2 / 1,1,.5,1"],
)
def test_zeros_and_ones_are_not_taken_for_indices(text):
    assert_array_equal(read_gain(table(text)), np.loadtxt("g.csv", delimiter=","))


def test_a_long_table_keeps_its_axes_and_may_be_separate_variables():
    path = table("tx,rx,gain / 1,1,1 / 1,2,0.3 / 2,1,0.001 / 2,2,0.2")
    assert_array_equal(read_gain(path, axes="tx,rx,gain"), GAIN)
    with pytest.raises(FileError, match="say tx,rx"):
        read_gain(path, axes="rx,tx")
    assert_array_equal(read_gain(mat(tx=[2, 1, 1, 2], rx=[2, 1, 2, 1], gain=[0.2, 1, 0.3, 0.001])), GAIN)


def rows(header, cells):
    places = RNG.permutation(list(itertools.product(range(5), range(3), range(3))))
    lines = (",".join(map(str, cells(*map(int, place)))) for place in places)
    return table(" / ".join([header, *dict.fromkeys(lines)]))


def test_long_tables_in_any_order_of_rows():
    path = rows("rx,draw,tx,re,im", lambda n, r, t: (r + 1, n, t + 1, H[n, r, t].real, H[n, r, t].imag))
    assert_allclose(read_gain(path), POWERS)
    path = rows(
        "trial,user,antenna,h_imag,h_real", lambda n, r, t: (n, r, t, H[n, r, t].imag, H[n, r, t].real)
    )
    assert_array_equal(read_channel(path)[:, :, 0, 0], H)
    assert_array_equal(read_channel(path, conjugate=True)[:, :, 0, 0], H.conj())
    path = rows("draw,tx,rx1,rx2,rx3", lambda n, r, t: (n, t, *POWERS[n, :, t]))
    assert_array_equal(read_gain(path), POWERS)
    path = rows("draw,tx,rx,gain,noise,Pmax (dBm)", lambda n, r, t: (n, t, r, POWERS[n, r, t], r + 1, 10 * n))
    arrays = read_inputs(path, "sum_rate", take={"p_max": "Pmax (dBm)"}).arrays
    assert_array_equal(arrays["gain"], POWERS)
    assert_array_equal(arrays["noise"], [[1, 2, 3]] * 5)
    assert_allclose(arrays["p_max"].T, [10.0 ** np.arange(5)] * 3)


def test_headings_place_each_column():
    header = ",".join(f"tx{t}_rx{r}_{part}" for part in ("re", "im") for t in (1, 2, 3) for r in (1, 2, 3))
    flat = H.swapaxes(1, 2).reshape(5, 9)
    np.savetxt("g.csv", np.hstack([flat.real, flat.imag]), delimiter=",", header=header, comments="")
    assert_allclose(read_gain("g.csv"), POWERS)
    assert_array_equal(
        read_array(table("re1,im1,re2,im2 / 1,2,3,4 / 5,6,7,8")), [[1 + 2j, 3 + 4j], [5 + 6j, 7 + 8j]]
    )


@pytest.mark.parametrize(
    ("real", "imag"), [("H_re", "H_im"), ("realH", "imagH"), ("Hre", "Him"), ("re", "im")]
)
def test_two_variables_are_one_complex_array(real, imag):
    path = mat(**{real: H.real, imag: H.imag})
    assert_allclose(read_gain(path), POWERS)
    with pytest.raises(FileError, match="one part of a complex array"):
        read_gain(path, real, values="amplitude")


def test_parts_in_a_struct_a_record_and_half_precision():
    assert_allclose(read_gain(mat(H={"real": H.real, "imag": H.imag}), "H"), POWERS)
    np.save("iq.npy", np.int16([[[300, -400]]]).view([("i", "i2"), ("q", "i2")])[..., 0])
    assert read_gain("iq.npy") == 250_000
    np.savez("half.npz", gain=np.float16([[1e-4]]), noise=np.float16(2))
    arrays = read_inputs("half.npz", "sum_rate", values="amplitude").arrays
    assert_array_equal(arrays["gain"], [[float(np.float16(1e-4)) ** 2]], strict=True)
    assert arrays["noise"].dtype == float
    assert read_inputs(mat(H=np.complex64([[1e-25j]])), "sum_rate").arrays["gain"] == pytest.approx(
        1e-50, rel=1e-6, abs=0
    )


@pytest.mark.parametrize(
    ("var", "index"),
    [
        ("H(2,:,:)", np.s_[1]),
        ("H(2:end, 1:2, 1:2)", np.s_[1:, :2, :2]),
        ("H(end:-2:1,:,:)", np.s_[::-2]),
        ("H(end-1,:,3)", np.s_[3, :, 2]),
        ("H[1]", np.s_[1]),
        ("H[..., :2]", np.s_[..., :2]),
        ("H[-2:, 0]", np.s_[-2:, 0]),
    ],
)
def test_slices(var, index):
    assert_array_equal(read_array(mat(H=H), var), H[index])


@pytest.mark.parametrize(
    "var", ["H(0,:,:)", "H(1:6,:,:)", "H(:,:)", "H[5]", "H[:6]", "H[a]", "H[::0]", "H[0,0,0,0]"]
)
def test_a_slice_out_of_range_is_refused(var):
    with pytest.raises(FileError, match="subscript"):
        read_array(mat(H=H), var)


def test_a_slice_of_the_draws_needs_the_same_of_the_rest():
    np.savez("a.npz", gain=POWERS, eve_gain=POWERS[:, :2])
    with pytest.raises(FileError, match="Slice it too"):
        read_inputs("a.npz", "secrecy", var="gain[1]")
    arrays = read_inputs("a.npz", "secrecy", var="gain[:3]", eve_var="eve_gain[:3]").arrays
    assert_array_equal(arrays["eve_gain"], POWERS[:3, :2])


def test_a_length_divides_an_axis():
    channel = read_channel(mat(H=H.reshape(5, 9)), axes="batch,user*tx_ant=3")
    assert_array_equal(channel[:, :, 0, 0], H)


@pytest.mark.parametrize(
    ("name", "value", "power", "unit"),
    [
        ("Pmax_dBm", 30, 1000, "mW"),
        ("pmaxdbm", -10, 0.1, "mW"),
        ("PmaxDBW", 0, 1000, "mW"),
        ("SNR_dB", 20, 100, None),
        ("P_W", 2, 2, "W"),
        ("PmaxmW", 2, 2, "mW"),
        ("P_watts", 2, 2, "W"),
        ("PsumW", 2, 2, None),
        ("sigma_w", 2, 2, None),
    ],
)
def test_a_unit_in_a_name(name, value, power, unit):
    inputs = read_inputs(mat(gain=GAIN, **{name: value}), "sum_rate", take={"p_max": name})
    assert (inputs.arrays["p_max"], inputs.power_units.get("p_max")) == (pytest.approx(power), unit)


def test_other_units():
    path = mat(
        gain=GAIN, P_W=2, N_dBm=-90, R_nats=np.log(2), N0_dBm_Hz=-174, R_Mbps=3, SINR_dB=3, theta_deg=[30, 45]
    )
    arrays = read_inputs(
        path, "sum_rate", take={"p_max": "P_W", "noise": "N_dBm", "min_rate": "R_nats"}
    ).arrays
    assert_allclose([arrays[name] for name in ("p_max", "noise", "min_rate")], [2000, 1e-9, 1])
    assert_allclose(read_inputs(path, "radar", var="theta_deg").arrays["angles"], [np.pi / 6, np.pi / 4])
    for take, cause in [
        ({"noise": "N0_dBm_Hz"}, "a density"),
        ({"min_rate": "R_Mbps"}, "bit/s"),
        ({"min_rate": "SINR_dB"}, "given as dB"),
        ({"p_max": "SINR_dB", "noise": "N_dBm"}, "other powers have a unit"),
    ]:
        with pytest.raises(FileError, match=cause):
            read_inputs(path, "sum_rate", take=take)


@pytest.mark.parametrize("name", ["pathloss_dB", "PLdb", "attenuation", "couplingLoss", "G"])
def test_a_loss_is_never_a_gain(name):
    path = mat(**{name: [[80, 110], [115, 90]]})
    with pytest.raises(FileError, match="--values loss-db"):
        read_gain(path, values="db")
    assert_allclose(read_gain(path, values="loss-db"), [[1e-8, 1e-11], [10**-11.5, 1e-9]])
    assert read_gain(path, values="gain-db")[0, 0] == pytest.approx(1e8)
    path = mat(**{name: [[-80, -110], [-115, -90]]})
    assert read_gain(path, values="db")[0, 0] == pytest.approx(1e-8)
    with pytest.raises(FileError, match="a loss is positive"):
        read_gain(path, values="loss-db")


def virtual(source):
    layout = h5py.VirtualLayout(POWERS.shape, float)
    layout[:] = h5py.VirtualSource(source, "G", POWERS.shape)
    return layout


def test_hdf5_links_are_followed():
    with h5py.File("part.h5", "w") as file:
        file["G"] = POWERS
    with h5py.File("a.h5", "w") as file:
        file["run/G"] = POWERS
        file.update(soft=h5py.SoftLink("/run/G"), latest=h5py.SoftLink("/run"), second=file["run/G"])
        file["run/up"] = h5py.SoftLink("/")
    assert_array_equal(read_gain("a.h5"), POWERS)
    with h5py.File("a.h5", "a") as file:
        file["outside"] = h5py.ExternalLink("part.h5", "G")
        file.create_virtual_dataset("virtual", virtual("part.h5"))
    for name in ("soft", "latest/G", "second", "outside", "virtual"):
        assert_array_equal(read_gain("a.h5", name), POWERS)


def test_hdf5_data_that_is_not_there_is_never_zeros():
    with h5py.File("short.h5", "w") as file:
        file["G"] = POWERS[:2]
    with h5py.File("a.h5", "w") as file:
        for name in ("absent", "short"):
            file.create_virtual_dataset(name, virtual(f"{name}.h5"))
        file.create_virtual_dataset("nested", h5py.VirtualLayout((2, 2), float))
        file.update(soft=h5py.SoftLink("/gone"), outside=h5py.ExternalLink("gone.h5", "G"), positions=GAIN)
        file.create_dataset("raw", (2, 2), float, external=[("gone.bin", 0, 32)])
        file.create_dataset("blank", (2, 2), float)
        file.create_dataset("half", POWERS.shape, float, chunks=(1, 3, 3))[:2] = POWERS[:2]
    for name, cause in [
        ("absent", r"source G in absent\.h5 is missing"),
        ("short", "too short"),
        ("nested", "no source|never written"),
        ("soft", "link to /gone, which is missing"),
        ("outside", r"in gone\.h5, which is missing"),
        ("raw", r"gone\.bin"),
        ("blank", "never written"),
        (None, "One cannot be read"),
    ]:
        with pytest.raises(FileError, match=cause):
            read_gain("a.h5", name)
    assert "3 of its 5 chunks were never written" in read_inputs("a.h5", "sum_rate", var="half").notes[0]


def test_hdf5_attributes():
    with h5py.File("a.h5", "w") as file:
        file.update(gain=np.int16([[-300, -500], [-600, 9]]), p_max=30)
        file["gain"].attrs.update(units="dB", scale_factor=0.1, _FillValue=9)
        file["gain"].dims[0].label, file["gain"].dims[1].label = "transmitter", "receiver"
        file["p_max"].attrs["units"] = "dBm"
    with pytest.raises(FileError, match="mentions dB"):
        read_gain("a.h5")
    arrays = read_inputs("a.h5", "sum_rate", values="db").arrays
    assert_allclose(arrays["gain"], [[1e-3, 1e-6], [1e-5, np.nan]])
    assert arrays["p_max"] == pytest.approx(1000)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    book.save("a.xlsx")
    return "a.xlsx"


def test_workbooks():
    labelled = [["Run 3"], [], [None, None, "rx1", "rx2"], [None, "tx1", 1, 0.3], [None, "tx2", 0.001, 0.2]]
    inputs = read_inputs(workbook(about=[["Indoors"]], run=labelled, noise=[[1e-9]]), "sum_rate")
    assert_array_equal(inputs.arrays["gain"], GAIN)
    assert inputs.arrays["noise"] == 1e-9
    long = [["tx", "rx", "gain"], *([t, r, GAIN[r, t]] for r in (0, 1) for t in (0, 1))]
    assert_array_equal(read_gain(workbook(links=long)), GAIN)
    path = workbook(old=GAIN.tolist(), new=[[1, "=1/3"], [2, "=2/3"]])
    assert [each.name for each in list_variables(path)] == ["old", "new"]
    assert_array_equal(read_gain(path, "old"), GAIN)
    with pytest.raises(FileError, match="sheet new, line 1, column 2: the formula has no saved result"):
        read_gain(path)

import random
import struct
import warnings

import numpy as np
import pytest

from admbpy.admb import files
from admbpy.admb.files import Curve, TokenReader, read_admb
from admbpy.core.errors import AdmbpyWarning, DataError


def rewrite(source, target):
    content = read_admb(source)
    match source.suffix:
        case ".std":
            files.write_std(target, list(content["name"]), content["value"], content["se"])
        case ".cor":
            table = content.table
            files.write_cor(
                target, list(table["name"]), table["value"], content.covariance, content.log_determinant
            )
        case ".eva":
            files.write_eva(target, content)
        case ".plt":
            files.write_plt(target, content.name, content.profile, content.normal, note=content.note)
        case ".psv":
            files.write_psv(target, content)
        case ".bar":
            files.write_bar(target, {"all": content})
        case ".hes":
            files.write_hes(target, content.matrix, content.scale, content.estimates, hbf=content.hbf)
        case ".cov":
            files.write_cov(target, content.matrix, content.scale, hbf=content.hbf)
        case _:
            files.write_par(target, **vars(content))


@pytest.mark.parametrize("extension", ["par", "p0?", "std", "cor", "eva", "plt", "psv", "bar", "hes", "cov"])
def test_admb_files_are_written_back_byte_for_byte(peer_cases, tmp_path, extension):
    sources = sorted(peer_cases.glob(f"*/*.{extension}"))
    assert sources
    for source in sources:
        rewrite(source, tmp_path / source.name)
        ours, theirs = (tmp_path / source.name).read_bytes(), source.read_bytes()
        if extension == "cor" and source.stem in ("orange", "polio", "logistic"):
            # With random effects ADMB numbers too few columns in the header; we number them all.
            ours, theirs = ours.split(b"\n"), theirs.split(b"\n")
            assert ours.pop(1).startswith(theirs.pop(1))
        assert ours == theirs, source


def test_admb_files_agree_with_each_other(peer_cases):
    folder = peer_cases / "catage"
    par, std = read_admb(folder / "catage.par"), read_admb(folder / "catage.std")
    hes, cov = read_admb(folder / "admodel.hes"), read_admb(folder / "admodel.cov")
    assert (par.n_parameters, par.objective) == (38, 330.403816585236)
    flat = np.concatenate([np.ravel(value) for value in par.values.values()])
    np.testing.assert_allclose(read_admb(folder / "catage.bar"), flat, rtol=1e-11)  # 12 digits in .par
    np.testing.assert_allclose(hes.estimates, std["value"][:38], rtol=1e-4)  # 5 digits in .std
    np.testing.assert_allclose(np.sqrt(np.diag(cov.matrix)) * abs(cov.scale), std["se"][:38], rtol=1e-4)
    eigenvalues = np.linalg.eigvalsh((hes.matrix + hes.matrix.T) / 2)
    np.testing.assert_allclose(np.sort(read_admb(folder / "catage.eva")), eigenvalues, rtol=1e-8)
    assert read_admb(folder / "catage.rep")["Estimated numbers of fish"].shape == (12, 7)
    assert read_admb(peer_cases / "albacore/albacore.psv").shape == (2000, 4)
    assert read_admb(peer_cases / "orange/orange.pin").tolist() == [0, 0, 0, 1, -2, 0, 0, 0, 0, 0]
    limits = read_admb(peer_cases / "albacore/MSY.plt").profile.limits
    assert limits.loc[0.95].tolist() == [13.7168, 21.5276, 14.4374, 20.7031]


VALUES = {"one": [0.5], "a": 2.0, "m": np.arange(4.0).reshape(2, 2), "r[1]": [[1.0], [2.0, 3.0]], "none": []}


@pytest.fixture
def run(tmp_path):
    """A folder with one file of each kind."""
    names, covariance = ["a", "b", "b"], [[4, -1, 0], [-1, 1, 0], [0, 0, 0]]
    files.write_par(tmp_path / "m.par", VALUES, n_parameters=3, objective=-1.5, max_gradient=1e-5)
    files.write_bar(tmp_path / "m.bar", VALUES)
    files.write_std(tmp_path / "m.std", names, [1, -2e-120, 3], [2, 1, 0])
    files.write_cor(tmp_path / "m.cor", names, [1, -2e-120, 3], covariance, 1.25)
    files.write_eva(tmp_path / "m.eva", [3, -1])
    files.write_psv(tmp_path / "m.psv", [[1, 2], [3, 4]])
    files.write_hes(tmp_path / "admodel.hes", [[1, 2], [3, 4]], [5, 6], [7, 8], hbf=1)
    files.write_cov(tmp_path / "admodel.cov", [[1, 2], [3, 4]], [5, 6])
    files.write_rep(tmp_path / "m.rep", {"B": [0.1, 1 / 3], "MSY": 2})
    grid = np.linspace(-2, 22, 25)
    normal = Curve.normal(grid, 10, 2)
    half_width = {0.8: 1.281552, 0.9: 1.644854, 0.95: 1.959964, 0.975: 2.241403}
    profile = Curve.from_profile(
        grid, 7 + (grid - 10) ** 2 / 8, lambda p: 10 + 2 * half_width[round(p, 3)] * np.array([-1, 1])
    )
    files.write_plt(tmp_path / "a.plt", "a", profile, normal, note="Likelihood-ratio limits.")
    (tmp_path / "m.pin").write_text("# a\n1.5 2\n# b\n-3e2\n")
    return tmp_path


def test_par_layout(run):
    text = (run / "m.par").read_text()
    assert [float(text.split()[i - 1]) for i in (6, 11, 16)] == [3, -1.5, 1e-5]
    assert text.splitlines()[1:5] == ["# one:", " 0.500000000000000", "# a:", "2.00000000000"]
    values = read_admb(run / "m.par").values
    assert [values[name].shape for name in ("one", "a", "m")] == [(1,), (), (2, 2)]
    assert "none" not in text  # R2admb cannot read a name that has no values under it.
    assert [row.tolist() for row in values["r[1]"]] == VALUES["r[1]"]


@pytest.mark.parametrize("name", ["m.par", "m.bar"])
def test_starting_values(run, name):
    def start(**shapes):
        return files.read_start(run / name, shapes, binary=name == "m.bar")

    assert start(x=(2,), m=(2, 2), r=(3,))["m"].tolist() == [[0, 1], [2, 3]]
    with pytest.raises(DataError, match="after 3 of the 4 values of `r`"):
        start(x=(6,), r=(4,))
    with pytest.warns(AdmbpyWarning, match="goes on after"):
        start(x=())


def test_constant_quantity_has_zero_correlations(run):
    cor = read_admb(run / "m.cor")
    assert cor.correlation.tolist() == [[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 0]]
    assert cor.table.equals(read_admb(run / "m.std"))
    assert cor.table["value"][2] == -2e-120


def test_binary_layouts(run):
    assert (run / "admodel.hes").read_bytes() == struct.pack("=i4di2di2d", 2, 1, 2, 3, 4, 1, 5, 6, -987, 7, 8)
    assert (run / "admodel.cov").read_bytes() == struct.pack("=i4di2d", 2, 1, 2, 3, 4, 0, 5, 6)
    files.write_psv(run / "m.psv", [[5, 6]], append=True)
    with pytest.raises(DataError, match="whose draws have 2"):
        files.write_psv(run / "m.psv", [[5, 6, 7]], append=True)
    assert (run / "m.psv").read_bytes() == struct.pack("=i6d", 2, 1, 2, 3, 4, 5, 6)


def test_quadratic_profile_is_its_normal_approximation(run):
    plt = read_admb(run / "a.plt")
    np.testing.assert_allclose(plt.profile.density, plt.normal.density, rtol=2e-5)  # 6 digits in the file
    np.testing.assert_allclose(plt.profile.limits, plt.normal.limits, rtol=2e-5)
    assert plt.note == "Likelihood-ratio limits."


def test_report(run):
    assert read_admb(run / "m.rep")["B"].tolist() == [0.1, 1 / 3]
    (run / "m.r01").write_text("Title\nnll = 3.5\n$N 1 2\n 3 -nan\nfleet 2\n 5 6\nnll: 1.#INF")
    expected = {"Title": [], "nll": 3.5, "N": [[1, 2], [3, np.nan]], "fleet 2": [5, 6], "nll (2)": np.inf}
    np.testing.assert_equal(read_admb(run / "m.r01"), {name: np.array(x) for name, x in expected.items()})


@pytest.mark.parametrize("name", ["m.par", "m.bar", "m.std", "m.cor", "m.psv", "admodel.hes", "admodel.cov"])
def test_file_cut_short_is_refused(run, name):
    (run / name).write_bytes((run / name).read_bytes()[:-3])
    with pytest.raises(DataError, match=name):
        read_admb(run / name)


def test_failed_write_keeps_the_earlier_file(run):
    before = {path: path.read_bytes() for path in run.iterdir()}
    with pytest.raises(DataError, match="without spaces"):
        files.write_std(run / "m.std", ["a b"], [1], [1])
    with pytest.raises(DataError, match="variance of `a` is negative"):
        files.write_cor(run / "m.cor", ["a"], [1], [[-1]], 0)
    with pytest.raises(DataError, match="Cannot write"):
        files.write_eva(run / "m.eva" / "m.eva", [1])
    assert {path: path.read_bytes() for path in run.iterdir()} == before


def test_damaged_files_give_only_clear_errors(run):
    rng = random.Random(7)
    pieces = [
        b"",
        b"\n",
        b" ",
        b"#",
        b",",
        b"nan",
        b"1e999",
        b"\0",
        b"\xff\xfe",
        b"-",
        b"9" * 5000,
        "²".encode(),
    ]
    refused = 0
    for path in sorted(run.iterdir()):
        original = path.read_bytes()
        for _ in range(150):
            content = bytearray(original)
            for _ in range(rng.randint(1, 3)):
                at = rng.randrange(len(content) + 1)
                content[at : at + rng.choice([0, 1, 4, 40, 9999])] = rng.choice([*pieces, rng.randbytes(4)])
            path.write_bytes(content)
            try:
                with warnings.catch_warnings(action="ignore", category=AdmbpyWarning):
                    read_admb(path)
            except DataError as error:
                assert path.name in str(error)
                refused += 1
    assert refused > 800


def reader(tmp_path, content):
    (tmp_path / "m.dat").write_bytes(content if isinstance(content, bytes) else content.encode())
    return TokenReader(tmp_path / "m.dat")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_tokens(tmp_path, encoding):
    text = "010 3.0# \r# année\r+1\t.5, 5. 1E2 # 9\r\nsão.ctl\n a title \n7\x1a"
    tokens = reader(tmp_path, text.encode(encoding))
    assert tokens.integers(2, "n").tolist() == [10, 3]
    assert tokens.numbers(4, "x").tolist() == [1, 0.5, 5, 100]
    assert (tokens.word("file"), tokens.line(), tokens.line_number) == ("são.ctl", "a title", 5)
    assert (tokens.at_end(), tokens.number("check"), tokens.at_end()) == (False, 7, True)


@pytest.mark.parametrize(
    "token", ["1,2,3", ",", "1.5abc", "1/2", "0x10", "NA", "nan", "inf", "//", "1e999", "1_0"]
)
def test_tokens_that_admb_misreads_are_refused(tmp_path, token):
    tokens = reader(tmp_path, f"1\n2 {token} 4")
    assert tokens.number("n") == 1
    with pytest.raises(DataError, match=r"m\.dat, line 2: .*`catch`"):
        tokens.numbers(3, "catch")


@pytest.mark.parametrize(
    ("text", "method", "expected"),
    [
        ("1.5d-3 2", "numbers", [0.0015, 2]),
        ("1e3 2", "integers", [1000, 2]),
        ("3#note 9\n2", "numbers", [3, 2]),
    ],
)
def test_tokens_read_differently_from_admb_warn(tmp_path, text, method, expected):
    with pytest.warns(AdmbpyWarning, match="line 1.*`x`.*ADMB"):
        assert getattr(reader(tmp_path, text), method)(2, "x").tolist() == expected


def test_tokens_fraction_and_short_file(tmp_path):
    with pytest.raises(DataError, match="`n` must be a whole number"):
        reader(tmp_path, "3.7").integer("n")
    with pytest.raises(DataError, match="line 2: the file ends after 2 of the 1000000000000 values of `x`"):
        reader(tmp_path, "1\n2\n").numbers(10**12, "x")

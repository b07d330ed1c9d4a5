"""Which columns become which inputs. Nothing here is fitted."""

import shlex
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from admbpy import AdmbpyWarning, data
from admbpy.cli import parser, subject
from admbpy.models.stocks import kingklip

YEARS = [2001, 2002, 2003, 2004]
CATCH = [100, 250, 0, 300]
SPRING = [900, 800, 850, 700]
AUTUMN = [np.nan, 40, np.nan, 30]
SPRING_CV = [0.1, 0.2, 0.3, 0.4]
AUTUMN_CV = [np.nan, 0.5, np.nan, 0.6]
BOTH, BOTH_CV = np.transpose([SPRING, AUTUMN]), np.transpose([SPRING_CV, AUTUMN_CV])

USERS_MODELS = """
import admbpy as ad

class Growth(ad.Model):
    age = ad.Data("fish")
    length = ad.Data("fish")
    sd = ad.Data(default=1.0)

class Seasons(ad.Model):
    rain = ad.Data("month")

class Ages(ad.Model):
    numbers = ad.Data("age", "year")
    mass = ad.Data("age")

class Stock(ad.Model):
    catch = ad.Data("year")
    cpue = ad.Data("year")
"""


@pytest.fixture(autouse=True)
def folder(admbpy):
    Path("mine.py").write_text(USERS_MODELS)


def write(header, *columns, path="stock.csv"):
    rows = (",".join("" if cell != cell else str(cell) for cell in row) for row in zip(*columns, strict=True))
    Path(path).write_text("\n".join([header, *rows]) + "\n")


def model_of(line):
    with warnings.catch_warnings(action="error"):
        return subject.load(parser.parse(["fit", *shlex.split(line)])).model


def refusal(admbpy, line):
    ran = admbpy(f"fit {line} --check")
    assert (ran.status, ran.out) == (2, "")
    return ran.err


@pytest.mark.parametrize(
    "header",
    [
        "year,catch,spring_survey,spring_survey_cv,autumn_survey,autumn_survey_cv",
        "Year,Total catch (t),Spring survey (t),CV,Autumn survey (t),CV",
        "YEAR,Landings,Survey1,CV1,Survey2,CV2",
        "Yr,Catch_t,Survey (spring),CV (spring),Survey (autumn),CV (autumn)",
        "Year,Catch,Survey (spring),C.V.,Survey (autumn),C.V.",
        "year,catch,index,cv_index,catch per day,cv of catch per day",
        "year,catch,CPUE A,cv_a,CPUE B,cv_b",
        "Season,Catch,Spring survey,,Autumn survey,\n,t,Biomass,CV,Biomass,CV",
        "Fishing year,Catch,Survey,CV,CPUE,CPUE CV",
        "Year,Catch,Survey,,Survey 2,\n,t,Index,CV,Index,CV",
    ],
)
def test_headers_as_people_write_them(header):
    write(header, YEARS, CATCH, SPRING, SPRING_CV, AUTUMN, AUTUMN_CV)
    model = model_of("replacement-yield --data stock.csv")
    assert_array_equal(model.labels("year"), YEARS)
    assert_array_equal(model.catch, CATCH)
    assert_array_equal(model.index, BOTH)
    assert_array_equal(model.cv, BOTH_CV)


def test_cvs_go_with_their_index_whatever_their_order():
    write("year,cv_b,catch,survey_a,survey_b,cv_a", YEARS, AUTUMN_CV, CATCH, SPRING, AUTUMN, SPRING_CV)
    assert_array_equal(model_of("replacement-yield --data stock.csv").cv, BOTH_CV)


def test_a_workbook_is_accounted_for_in_full(admbpy):
    book = openpyxl.Workbook()
    book.active.append(["My stock"])
    book.active.append(["Year", "Catch (t)", "Spring survey", "CV", "Autumn survey", "CV", "Notes", "Spare"])
    for row in zip(YEARS, CATCH, SPRING, SPRING_CV, AUTUMN, AUTUMN_CV, "abcd", strict=True):
        book.active.append([None if cell != cell else cell for cell in row])
    book.active.append(["Total", 650])
    book.save("stock.xlsx")
    assert_allclose(model_of("surplus-production --data stock.xlsx").se ** 2, np.log(1 + BOTH_CV**2))
    said = " ".join(admbpy("fit surplus-production --data stock.xlsx --check").out.split())
    for part in (
        "catch_(t) -> catch 4 values, 0 to 300",
        "autumn_survey -> index[autumn_survey] 2 values, 30 to 40",
        "autumn_survey_cv -> se[autumn_survey]",
        "notes -> NOT USED text",
        "spare -> NOT USED empty",
        "row 1 is not data: My stock",
        "row 7 is not data: Total | 650",
    ):
        assert part in said


def test_sheets(admbpy):
    book = openpyxl.Workbook()
    for name, header, values in (("Catch", "Tonnes", CATCH), ("Surveys", "Survey", SPRING)):
        sheet = book.create_sheet(name)
        for row in [("Year", header), *zip(YEARS, values, strict=True)]:
            sheet.append(row)
    book.save("b.xlsx")
    assert "--sheet" in refusal(admbpy, "surplus-production --data b.xlsx")
    for way in ("b.xlsx --sheet catch surveys", "catch=b.xlsx:Catch b.xlsx:Surveys"):
        model = model_of(f"surplus-production --data {way}")
        assert_array_equal([model.catch, model.index[:, 0]], [CATCH, SPRING])


@pytest.mark.parametrize(
    ("header", "values", "options", "expected"),
    [
        ("CV (%)", np.multiply(SPRING_CV, 100), "", SPRING_CV),
        ("CV (%)", ["10%", "20%", "30%", "40%"], "", SPRING_CV),
        ("CV\n,t,kg,%", np.multiply(SPRING_CV, 100), "", SPRING_CV),
        ("SE", np.multiply(SPRING_CV, SPRING), "", SPRING_CV),
        ("log SE", SPRING_CV, "", np.sqrt(np.exp(np.square(SPRING_CV)) - 1)),
        ("SE", SPRING_CV, "--se-scale natural", np.divide(SPRING_CV, SPRING)),
        ("spread", SPRING_CV, "--use cv=spread", SPRING_CV),
    ],
)
def test_errors_are_converted_to_what_the_model_takes(header, values, options, expected):
    write(f"year,catch,cpue,{header}", YEARS, CATCH, SPRING, values, path="se.csv")
    assert_allclose(model_of(f"replacement-yield --data se.csv {options}").cv[:, 0], expected)
    se = model_of(f"surplus-production --data se.csv {options}").se[:, 0]
    assert_allclose(se**2, np.log1p(np.square(expected)))


@pytest.mark.parametrize(("shown_as", "scale"), [("0%", 1), ("0.0 %", 1), ('0"%"', 100), ("General", 100)])
def test_cells_formatted_as_percentages(shown_as, scale):
    book = openpyxl.Workbook()
    book.active.append(["Year", "Catch", "Survey", "CV (%)"])
    for row in zip(YEARS, CATCH, SPRING, np.multiply(SPRING_CV, scale), strict=True):
        book.active.append(row)
        book.active.cell(book.active.max_row, 4).number_format = shown_as
    book.save("stock.xlsx")
    assert_allclose(model_of("replacement-yield --data stock.xlsx").cv[:, 0], SPRING_CV)


@pytest.mark.parametrize(
    "ends",
    ["Survey 2.5%,Survey 97.5%", "5%,95%", "survey_q025,survey_q975", "Lower,Upper", "L95,U95", "p16,p84"],
)
def test_the_ends_of_an_interval_are_not_indices(ends):
    write(f"year,catch,survey,{ends}", YEARS, CATCH, SPRING, np.subtract(SPRING, 90), np.add(SPRING, 90))
    with pytest.warns(AdmbpyWarning, match="Not used"):
        model = subject.load(parser.parse(["fit", "surplus-production", "--data", "stock.csv"])).model
    assert_array_equal(model.index, np.transpose([SPRING]))


@pytest.mark.parametrize(
    ("header", "columns"),
    [("survey,cv,cpue", [AUTUMN, AUTUMN_CV, SPRING]), ("cpue,survey,cv", [SPRING, AUTUMN, AUTUMN_CV])],
)
def test_a_lone_cv_goes_with_the_index_before_it(header, columns):
    write(f"year,catch,{header}", YEARS, CATCH, *columns)
    model = model_of("surplus-production --data stock.csv")
    se = dict(zip(model.labels("series"), model.se.T, strict=True))
    assert_allclose(se["survey"][1::2] ** 2, np.log1p(np.square(AUTUMN_CV[1::2])))
    assert not np.nan_to_num(se["cpue"]).any()


def test_doubtful_cvs_and_years_are_warned_of(admbpy):
    write("year,catch,survey,cv %", YEARS, CATCH, SPRING, SPRING_CV)
    assert "0.4 is read as a CV of 0.004" in admbpy("fit surplus-production --data stock.csv --check").err
    write("year,catch,cv,survey", YEARS, CATCH, SPRING_CV, SPRING)
    assert "stands beside `catch`" in admbpy("fit surplus-production --data stock.csv --check").err
    write("year,catch,cpue,survey", YEARS, CATCH, SPRING, [f"{value} (12)" for value in SPRING])
    assert "'900 (12)' is text" in admbpy("fit surplus-production --data stock.csv --check").err
    write("season,catch", [f"{year}/{year + 1}" for year in YEARS], CATCH)
    write("year,survey", YEARS, SPRING, path="survey.csv")
    ran = admbpy("fit surplus-production --data stock.csv survey.csv --check")
    assert ran.status == 0 and "2001/2002 is taken as 2001. Check that" in ran.err


def test_long_tables_give_the_bundled_assessment():
    catch, surveys = (data.path(f"kingklip/south_{name}_2008a.csv") for name in ("catch", "survey"))
    ours = model_of(f"replacement-yield --data '{catch}' '{surveys}' --ignore assumed")
    bundled = kingklip.replacement_yield()
    assert list(ours.labels("series")) == ["autumn", "spring"]
    assert_array_equal(ours.catch, bundled.catch)
    assert_array_equal([ours.index[:, ::-1], ours.cv[:, ::-1]], [bundled.index, bundled.cv])


def test_fleets_and_a_table_of_parameters():
    write("year,Trawl catch,Line catch,CPUE", YEARS, CATCH, [1, 2, 3, 4], SPRING)
    write("name,value", ["M", "Steepness", "maturity_age", "Linf (cm)"], [0.2, 0.7, 4, 90], path="life.csv")
    write("fleet,a50", ["Line", "Trawl"], [5, 3], path="gear.csv")
    model = model_of(
        "aspm --data stock.csv life.csv gear.csv kappa=0.15 --set index_fleet=line M=0.3 --ignore m"
    )
    assert list(model.labels("fleet")) in (["trawl", "line"], ["line", "trawl"])
    assert dict(zip(model.labels("fleet"), model.a50, strict=True)) == {"trawl": 3, "line": 5}
    assert dict(zip(model.labels("fleet"), model.catch[1], strict=True)) == {"trawl": 250, "line": 2}
    assert (model.M, model.steepness, model.linf, model.kappa) == (0.3, 0.7, 90, 0.15)


def test_catches_are_added_up_only_when_asked(admbpy):
    write("year,catch_a,catch_b,cpue", YEARS, CATCH, [1, 2, 3, 4], SPRING)
    assert '--use "catch=catch_a,catch_b"' in refusal(admbpy, "surplus-production --data stock.csv")
    model = model_of("surplus-production --data stock.csv --use catch=catch_a,catch_b")
    assert_array_equal(model.catch, [101, 252, 3, 304])


def test_an_ignored_index_takes_its_cv_along():
    write("year,catch,survey_a,cv_a,survey_b,cv_b", YEARS, CATCH, SPRING, SPRING_CV, AUTUMN, AUTUMN_CV)
    model = model_of("replacement-yield --data stock.csv --ignore 'Survey A'")
    assert_array_equal([model.index[:, 0], model.cv[:, 0]], [AUTUMN, AUTUMN_CV])


def test_guesses_and_leftovers_are_warned_of(admbpy):
    write("year,catch,cpue,nansen", YEARS, CATCH, SPRING, AUTUMN)
    guessed = admbpy("fit surplus-production --data stock.csv --check")
    assert guessed.status == 0 and "warning: Taken as indices" in guessed.err and "`nansen`" in guessed.err
    write("year,catch,cpue,cv", YEARS, CATCH, AUTUMN, SPRING_CV, path="spare.csv")
    assert (
        "row 2, column D (`cv`): this is not used"
        in admbpy("fit replacement-yield --data spare.csv --check").err
    )
    left = admbpy("fit mine.py:Stock --data stock.csv --check")
    assert left.status == 0 and "warning: Not used: `nansen`" in left.err


@pytest.mark.parametrize("model", ["surplus-production", "mine.py:Stock"])
@pytest.mark.parametrize(
    ("years", "catch", "said"),
    [
        (YEARS, [1, -5, 3, 4], "row 3, column B (`catch`): the value for year 2002 is -5"),
        ([2001, 2002, 2004, 2005], CATCH, "row 4, column A (`year`): year 2003 is skipped"),
        ([2001, 2002, 2002, 2003], CATCH, "row 4, column A (`year`): year 2002 is repeated"),
        (YEARS, [1, 2, "lots", 4], "row 4, column B (`catch`)"),
        (YEARS, [1, 2, -999, 4], "--missing option"),
    ],
)
def test_bad_catches_are_located(admbpy, model, years, catch, said):
    write("year,catch,cpue", years, catch, SPRING)
    assert said in refusal(admbpy, f"{model} --data stock.csv")


@pytest.mark.parametrize(
    ("header", "columns", "said"),
    [
        ("cpue", [[1, 2, 0, 4]], "row 4, column C (`cpue`): the value for year 2003 is 0"),
        ("cpue,cv", [SPRING, AUTUMN_CV], "row 2, column D (`cv`)"),
        ("cpue,cv", [SPRING, [20, 30, 20, 10]], "put % in the header"),
        ("cpue,se", [[1, 1.2, 0.9, 1], SPRING_CV], "--se-scale"),
        ("cpue,effort", [SPRING, SPRING], "--ignore effort"),
        ("cpue,log cpue", [SPRING, SPRING_CV], "--ignore log_cpue"),
        ("cpue,catch_cv", [SPRING, SPRING_CV], "which index is this the error of?"),
        ("cpue,survey,cv", [SPRING, SPRING, SPRING_CV], "which index is this the error of?"),
        ("cpue,cpue 95%", [SPRING, SPRING], "does not look like an index"),
        ("cpue,total catch", [SPRING, CATCH], "may be the sum"),
    ],
)
def test_bad_or_doubtful_indices_are_refused(admbpy, header, columns, said):
    write(f"year,catch,{header}", YEARS, CATCH, *columns)
    assert said in refusal(admbpy, "surplus-production --data stock.csv")


def test_rows_that_are_not_years_keep_their_order():
    write("Age,Length (cm)", [2, 1, 2], [20, 11, 22])
    growth = model_of("mine.py:Growth --data stock.csv --set sd=2.5")
    assert (growth.age.tolist(), growth.length.tolist(), growth.sd) == ([2, 1, 2], [20, 11, 22], 2.5)
    write("month,rain_mm", ["Jan", "Feb", "Mar"], [1, 2, 3])
    assert model_of("mine.py:Seasons --data stock.csv").rain.tolist() == [1, 2, 3]


@pytest.mark.parametrize("given", ["ages.csv", "numbers=ages.csv", "long.csv"])
def test_a_matrix_is_turned_to_its_declared_dims(given):
    write("year,1,2,3+", [2001, 2002], [1, 2], [3, 4], [5, 6], path="ages.csv")
    write("year,age,numbers", [2001, 2002] * 3, [1, 1, 2, 2, 3, 3], range(1, 7), path="long.csv")
    write("age,mass", [3, 2, 1], [30, 20, 10], path="m.csv")
    model = model_of(f"mine.py:Ages --data {given} m.csv")
    assert (model.numbers.tolist(), model.mass.tolist()) == ([[1, 2], [3, 4], [5, 6]], [10, 20, 30])


def test_an_assessment_with_one_element_changed(admbpy):
    model = model_of("kingklip-aspm --set a50[trawl]=3")
    assert model.a50.tolist() == [3, kingklip.aspm().a50[1]]
    said = admbpy("fit kingklip-aspm --set M=0.15 --check").out
    assert "with M replaced" in said and "Kept from the model's own data: catch" in said


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("surplus-production", "--data FILE"),
        ("aspm --data stock.csv", "--set M=VALUE steepness=VALUE"),
        ("surplus-production --data nothing.csv", "Cannot read nothing.csv"),
        ("surplus-production --data stock.csv --use index=cpeu", "There are `catch`, `cpue`"),
        ("surplus-production --data stock.csv --set r=0.3", "Use --fix or --start"),
        ("surplus-production --data stock.csv --fix curve=fox", "Use --set"),
        ("surplus-production --data stock.csv --fix k=3", "not a parameter"),
        ("surplus-production --data stock.csv --start K=big", "needs a number"),
        ("surplus-production --data stock.csv --start K=1 K=2", "more than once"),
        ("surplus-production --data stock.csv --set shape=0,5", "decimal point"),
        ("mine.py --data stock.csv", "Name one, as in mine.py:Stock"),
        ("mine.py:Stok --data stock.csv", "no model named `Stok`"),
        ("stock.csv", "admbpy fit surplus-production --data stock.csv"),
        ("kingklip-apsm", "Did you mean kingklip-aspm"),
    ],
)
def test_mistakes_on_the_command_line(admbpy, line, said):
    write("year,catch,cpue", YEARS, CATCH, SPRING)
    assert said in refusal(admbpy, line)

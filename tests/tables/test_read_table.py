import io
import random
import warnings
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

from admbpy.core.errors import AdmbpyWarning, DataError
from admbpy.tables import Column, check_table, limits, locate, read_table, to_wide, write_csv

pytestmark = pytest.mark.filterwarnings("error::admbpy.core.errors.AdmbpyWarning")

CLEAN = "year,catch,survey_a\n1990,29340,1.5\n1991,120,\n1992,8430,0.25\n"
EXPECTED = {"catch": {1990: 29340, 1991: 120, 1992: 8430}, "survey_a": {1990: 1.5, 1991: np.nan, 1992: 0.25}}
ROWS = [["Year", "Catch", "Survey A"], [1990, 29340, 1.5], [1991, 120, None], [1992, 8430, 0.25]]
CATCH, INDEX = Column(sign="non-negative", complete=True), Column(sign="positive")
LONG = "year,series,value,cv\n1991,Spring,3,0.3\n1990,spring,2,0.2\n1990,autumn,5,0.1\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "t.csv", **options)

    return read


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def raised(text, mark):
    return CellRichText(text, TextBlock(InlineFont(vertAlign="superscript"), mark))


def edit_archive(content, old, new):
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(content)) as source,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": CLEAN.replace("120,", "120,–").replace("29340", "29\xa0340").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "year  catch survey_a\n 1990 29340 1.5\n 1991   120 NA \n 1992  8430 0.25",
    "decimal commas": "sep=;\nyear;catch;survey_a\n1990;29.340;1,5\n1991;120;-\n1992;8 430;0,25\n",
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "thousands commas": CLEAN.replace("29340", '"29,340"').replace("8430", '"8,430"'),
    "headers": CLEAN.replace("year,catch,survey_a", " AÑO , Catch,Survey  A "),
    "title and notes": f"Hake, west\nYear,2008\n\n{CLEAN},,\nTotal,37890,\nSource: Smith, 2008\n1992 is new",
    "split years": CLEAN.replace("1990", "1990/91")
    .replace("1991,", "1991–1992,")
    .replace("1992,8", "1992-93,8"),
    "dates": CLEAN.replace("1990", "1990-12-31 00:00")
    .replace("1991", "31.12.1991")
    .replace("1992", "Dec 1992"),
    "dates in a workbook": workbook(Data=[ROWS[0], *([date(row[0], 7, 1), *row[1:]] for row in ROWS[1:])]),
    "split years across": "Series,1990/91,1991/92,1992/93,Total\nCatch,29340,120,8430,37890\nSurvey A,1.5,,0.25,\n",
    "unlabelled total": CLEAN + ",37890,\n",
    "total in another language": CLEAN + "\nInsgesamt,37890,0.875\nMean 1990-92,12630,\n",
    "R's write.table": '"year" "catch" "survey_a"\n"7" 1990 29340 1.5\n"9" 1991 120 NA\n"8" 1992 8430 0.25\n',
    "R's years as row names": "catch\tsurvey_a\n1990\t29340\t1.5\n1991\t120\tNA\n1992\t8430\t0.25\n",
    "percentages": CLEAN.replace("1.5", "150%").replace("0.25", "25 %"),
    "dashes for units": CLEAN.replace("_a\n", "_a\n,-,-\n"),
    "financial years and subtotals": CLEAN.replace("1990", "Total,37890,\nFY1990").replace(
        "1991", "FY 1991/92"
    ),
    "units": CLEAN.replace("_a\n", "_a\n(yr),t,kg/h\n"),
    "margins": ",,,,\n,year,catch,survey_a,\n,1992,8430,0.25,new\n\n,1990,29340,1.5,\n,1991,１２０,N/A,\n",
    "row numbers": '"",year,catch,survey_a\n1,1990,29340,1.5\n2,1991,120,NA\n3,1992,8430,0.25\n',
    "years across": "Series,1990,1991,1992\nCatch,29340,120,8430\nSurvey A,1.5,,0.25\n",
    "long": "year,series,value\n1990,catch,29340\n1991,Catch,120\n1992,catch,8430\n1990,survey a,1.5\n"
    "1992,survey a,0.25\n",
    "xlsx": workbook(Cover=[["About these data"]], Data=[["Kingklip"], [], *ROWS, [], ["Notes: none"]]),
    "xlsx with a wrong extent": edit_archive(workbook(Data=ROWS), b'ref="A1:C4"', b'ref="A1:B2"'),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, name):
    table = read(SAVED[name], wide=True)
    np.testing.assert_equal(table.to_dict(), EXPECTED)
    assert (table.index.name, list(table.index), table.index.dtype) == ("year", [1990, 1991, 1992], np.int64)


def test_what_is_skipped_is_recorded(read):
    assert [row for row, _ in read(SAVED["title and notes"]).attrs["skipped"]] == [1, 2, 9, 10, 11]
    assert read(SAVED["margins"]).attrs["skipped"] == [(3, "new")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "1990,1,1", r"row 5, column A \(`year`\): year 1990 is repeated; it is also in row 2"),
        (CLEAN.replace("1991,120,\n", ""), "row 3, column A.*year 1991 is skipped"),
        (CLEAN.replace("120", "NA"), "row 3, column B.*year 1991 is missing"),
        (CLEAN.replace("120", "lots"), "row 3, column B.*'lots' is not a number"),
        (CLEAN.replace("120", "−120"), "row 3, column B.*is -120, but it cannot be negative"),
        (CLEAN.replace("0.25", "0"), "row 4, column C.*must be positive"),
        (CLEAN.replace("0.25", "-999.0"), "row 4, column C.*code for a missing value"),
        (CLEAN.replace("0.25", "999"), "row 4, column C.*code for a missing value"),
        (CLEAN.replace("0.25", "25%"), "row 4, column C.*number alone"),
        (CLEAN.replace("120", "120 (15)"), "row 3, column B.*footnote, unit or error"),
        (CLEAN.replace("120", "(120)"), "row 3, column B.*minus sign before it"),
        (CLEAN.replace("120", "10²"), "row 3, column B.*power of ten"),
        (CLEAN.replace("1991", "91/92"), "row 3, column A.*four digits"),
        (CLEAN.replace("1991", "1991-95"), "row 3, column A.*several years"),
        (CLEAN.replace("1991", "1990-07-01"), "row 3, column A.*same year as '1990' in row 2"),
        (CLEAN + ",500,\n", "row 5, column A.*`last_row` option"),
        (CLEAN.replace("0.25", "1e999"), "row 4, column C.*too large"),
        (CLEAN.replace("0.25", '"0,25"'), "row 4, column C.*different decimal mark"),
        (CLEAN.replace("0.25", '"1,786"'), "row 4, column C.*could be 1786 or 1.786"),
        (CLEAN.replace("120,", "1,120,"), "row 3, column D.*4 cells"),
        (CLEAN.replace("120,", '120,"').replace("0.25", '"'), "row 3, column C.*quotation mark"),
        (CLEAN.replace("1991", "1991.5"), "row 3, column A.*whole year"),
        (CLEAN.replace("1991", "19911"), "row 3, column A.*like the others"),
        (CLEAN.replace("1991", ""), "row 3, column A.*`year` is missing"),
        (CLEAN.replace("survey_a", "CATCH"), "row 1, column C.*same name"),
        (CLEAN.replace("catch", "landings"), "no column `catch`.*`landings`"),
        ("year;catch\n1990;29,340\n", "row 2, column B.*could be 29.34 or 29340"),
        ("year\tcatch\n1990\t29,340\n", "row 2, column B.*could be 29340 or 29.34"),
        ("year\tcatch\n1990\t29.340\n1991\t950\n", "row 2, column B.*could be 29.34 or 29340"),
        ("year,fleet,catch\n1990,a,1\n1990,b,1\n1991,A,1\n", "row 4, column B.*spelled 'a'"),
        ("1990,5\n1991,6\n", "row 1, column A.*without a header"),
        ("M,0.2\nk,0.1\n", "row 1, column A.*without a header"),
        ("1989,5,1\n" + CLEAN, "row 1, column A.*above the header"),
        ("", "is empty"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (b"PK\x03\x04", "cannot be read as an xlsx"),
    ],
)
def test_errors_give_the_place_and_cause(read, content, message):
    with pytest.raises(DataError, match=rf"t\.csv.*{message}"):
        read(content, columns={"catch": CATCH}, others=INDEX)


@pytest.mark.parametrize(
    "row",
    [
        "#1993,5,1",
        "# 1993,5,1",
        "l993,5,1",
        ",5,",
        "1993;5;1",
        "1993 5 1",
        "Next year,5,",
    ],
)
def test_a_damaged_last_row_is_not_taken_for_a_note(read, row):
    with warnings.catch_warnings(action="ignore"), pytest.raises(DataError, match="row 6"):
        read(f"{CLEAN}\n{row}\n")


def test_options_settle_what_is_ambiguous(read):
    assert read("year;catch\n1990;29,340\n", decimal=".").catch[1990] == 29340
    assert read("year;catch\n1990;29,340\n", decimal=",").catch[1990] == 29.34
    np.testing.assert_equal(read(CLEAN.replace("120,", "120,-999.0"), missing=-999).to_dict(), EXPECTED)
    assert read(CLEAN.replace("120", "-99"), literal=[-99]).catch[1991] == -99
    assert read("year,Треска\n1990,1\n".encode("cp1251"), encoding="cp1251").columns[0] == "треска"
    assert list(read("1,2,3\n" + CLEAN, header_row=2, last_row=4).index) == [1990, 1991]
    assert read(CLEAN + "1990,1,1", key=[]).year.tolist() == [1990, 1991, 1992, 1990]


@pytest.mark.parametrize(
    ("content", "message", "value"),
    [
        ('year,x\n1990,"29,340"\n', "read as 29340", 29340),
        ("year;x;y\n1990;1,786;4339\n", "read as 1.786", 1.786),
        ("year,x\n1990,3.100\n1991,980\n", "read as 3.1, not 3100", 3.1),
        ("year,x,y\n1990,120.500,0.5\n1991,980,1\n", "read as 120.5, not 120500", 120.5),
        ("year,x\n1990,4100¹\n¹Provisional\n", "read as 4100 with a footnote", 4100),
        ("year,x\n1990*,5\n* Provisional\n", "read as 1990 with a footnote", 5),
        (workbook(Data=[["year", "x"], [1990, raised("4100", "1")]]), "read as 4100 with a footnote", 4100),
        (workbook(Data=[["year", "x"], [1990, raised("1.2", "2,3")]]), "read as 1.2 with a footnote", 1.2),
        (workbook(Data=[["year", "x"], [1990, "1.530"]]), "read as 1.53, not 1530", 1.53),
        ("year,x,y\n1990,1\n", "only 2 of the header's 3", 1),
        ("year,x\n1990,são\n".encode("cp1252"), "read as cp1252", "são"),
    ],
)
def test_a_likely_reading_comes_with_a_warning(read, content, message, value):
    with pytest.warns(AdmbpyWarning, match=f"row 2.*{message}"):
        assert read(content).x[1990] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Growth,study\n\nx,y\n1,2\n", "row 1.*taken as a title"),
        ("x\n1\n\n2\n", "row 4.*empty row above"),
        ("year,x,y\n1990,29,340,\n", "row 2.*one cell more"),
    ],
)
def test_a_doubtful_layout_comes_with_a_warning(read, content, message):
    with pytest.warns(AdmbpyWarning, match=message):
        read(content)


def test_shapes_of_stock_data(read):
    ages = read("Year,0,1,2+\n1990,0.1,0.5,0.4\n")
    assert (list(ages.columns), ages.attrs["plus_group"]) == ([0, 1, 2], 2)
    ages = read("year,age,p\n1990,10,0.4\n1990,9,0.6\n1991,9,1\n", wide=True)
    np.testing.assert_equal(ages.to_numpy(), [[0.6, 0.4], [1, np.nan]])
    assert list(ages.columns) == [9, 10]
    assert read("age,1990,1991\n1,5,6\n2,7,8\n").to_dict() == {1: {1990: 5, 1991: 6}, 2: {1990: 7, 1991: 8}}
    biology = read("Biology\nparameter,value\nM,0.2\nm,2\nage,5\nlinf,\n\nSource: a thesis\n")
    np.testing.assert_equal(biology.value.to_dict(), {"M": 0.2, "m": 2, "age": 5, "linf": np.nan})
    assert list(read("parameter,value\nM,0.2\n*K,2000\nnb,1990\n").index) == ["*K", "M", "nb"]
    mass = read("age,mass\n1,5\n2+,7\n")
    assert (mass.mass.to_dict(), mass.attrs["plus_group"]) == ({1: 5, 2: 7}, 2)
    assert read("Growth\n\nx,y\n3,1\n1,2\n3,4\n").to_dict("list") == {"x": [3, 1, 3], "y": [1, 2, 4]}
    assert read("catch t\n29 340\n1 200\n").to_dict("list") == {"catch_t": [29340, 1200]}


def test_rules_name_and_type_columns(read):
    rules = {"SSB": Column(), "code": Column("text"), "n": Column("integer"), "cv": Column(required=False)}
    table = read("year,ssb (t),code,n\n1990,5,007,2.0\n1991,6,NA,3\n", columns=rules)
    assert table.to_dict("list") == {"SSB": [5, 6], "code": ["007", "NA"], "n": [2, 3]}
    assert (table.SSB.dtype, table.n.dtype) == (np.float64, np.int64)
    assert locate(table, 1991, "SSB").endswith("row 3, column B (`SSB`)")
    with pytest.raises(DataError, match="row 2, column B.*whole number"):
        read("year,n\n1990,2.5\n", columns={"n": Column("integer")})
    with pytest.raises(DataError, match="row 3, column A.*season 1991 is skipped"):
        read("season,catch\n1990,1\n1992,1\n", key="season", others=CATCH)


def test_long_tables(read):
    table = read(LONG, wide="series")
    assert list(table.columns) == ["autumn", "spring", "autumn_cv", "spring_cv"]
    np.testing.assert_equal(table.to_numpy(), [[5, 2, 0.1, 0.2], [np.nan, 3, np.nan, 0.3]])
    with pytest.raises(DataError, match="row 5.*year 1990, series spring is repeated; it is also in row 3"):
        read(LONG + "1990,SPRING,1,1\n", wide=True)
    with pytest.raises(DataError, match=r"row 2, column C \(`spring`\).*must be positive"):
        read(LONG.replace(",3,", ",0,"), wide=True, columns={"spring": INDEX})
    with pytest.raises(DataError, match="`autumn`.*year 1991 is missing"):
        read(LONG, wide=True, columns={"value": CATCH})


def test_which_column_is_the_value_never_hangs_on_their_order(read):
    text = "year,fleet,assumed,catch\n1990,a,0,5\n1990,b,1,6\n"
    assert list(read(text, wide=True).columns) == ["a_assumed", "b_assumed", "a_catch", "b_catch"]
    assert read(text, wide=True, values="catch").loc[1990].to_dict() == {"a": 5, "b": 6}


def test_places_survive_selection(read):
    table = read("year,coast,fleet,catch\n1990,w,a,1\n1990,w,b,-2\n1990,s,b,3\n")
    with pytest.raises(DataError, match="row 3, column D.*negative"):
        check_table(to_wide(table.query("coast == 'w'")), others=CATCH)


def test_workbooks(read):
    assert read(workbook(Data=ROWS[:2])).catch.tolist() == [29340]
    book = workbook(Catch=ROWS, Survey=[["year", "x"], [1990, 1], [1991, "=1+1"]])
    with pytest.raises(DataError, match="Catch.*Survey.*`sheet` option"):
        read(book)
    assert read(book, sheet="catch").catch[1990] == 29340
    with pytest.raises(DataError, match="sheet 'Survey', row 3, column B: this formula has no stored result"):
        read(book, sheet="Survey")
    for empty in (b"<v />", b"<v/>", b"<v></v>"):
        book = edit_archive(book, empty, b"<v>2</v>")
    assert read(book, sheet="Survey").x[1991] == 2
    book = edit_archive(book, b'fullCalcOnLoad="1"', b"")
    blank = edit_archive(book, b"><f>1+1</f><v>2</v>", b' t="str"><f>""</f><v></v>')
    assert np.isnan(read(blank, sheet="Survey").x[1991])


def test_formulas_that_were_never_calculated(read):
    book = workbook(Data=[["year", "x"], [1990, "=1+1"], [1991, "=2+2"]])
    for empty in (b"<v />", b"<v/>", b"<v></v>"):
        book = edit_archive(book, empty, b"<v>0</v>")
    with pytest.raises(DataError, match="row 2, column B: this formula was never calculated"):
        read(book)
    half = edit_archive(book, b"1+1</f><v>0", b"1+1</f><v>2")
    for doubtful, row in ((half, 3), (edit_archive(book, b'fullCalcOnLoad="1"', b""), 2)):
        with pytest.warns(AdmbpyWarning, match=f"row {row}.*may never have been calculated"):
            read(doubtful)
    with pytest.warns(AdmbpyWarning, match="out of date"):
        read(edit_archive(half, b'fullCalcOnLoad="1"', b'calcMode="manual" calcOnSave="0"'))
    assert read(edit_archive(half, b'fullCalcOnLoad="1"', b"")).x.tolist() == [2, 0]


@pytest.mark.parametrize(
    "header",
    [
        "Year,Catch,Spring,,Autumn,\n,,Index,CV,Index,CV",
        "Year,Catch,Spring,Spring,Autumn,Autumn\n,,Index,CV,Index,CV",
        "Year,Catch,Spring,,Autumn,\n,,Index,CV,Index,CV\n,t,t,,t,",
        "My stock\n,,Spring,,Autumn,\nYear,Catch,Index,CV,Index,CV",
    ],
)
def test_a_header_of_two_rows(read, header):
    table = read(f"{header}\n1990,5,10,0.1,20,0.2\n1991,6,11,0.1,21,0.2\n")
    expected = {"catch": 5, "spring_index": 10, "spring_cv": 0.1, "autumn_index": 20, "autumn_cv": 0.2}
    assert table.loc[1990].to_dict() == expected


@pytest.mark.parametrize(
    "content", ["Year,Age,,\n,1,2,3+\n1990,5,6,9\n1991,7,8,9\n", '"1" "2" "3"\n"1990" 5 6 9\n"1991" 7 8 9\n']
)
def test_ages_under_a_spanning_header_or_from_r(read, content):
    assert read(content).loc[1990].to_dict() == {1: 5, 2: 6, 3: 9}


@pytest.mark.parametrize("header", ["Fishing year", "Season", "Date", "Campaña"])
def test_years_under_another_header_are_found_on_request(read, header):
    content = f"Catch by year\n{CLEAN.replace('year', header)}"
    np.testing.assert_equal(read(content + "Total,37890,\n", find_years=True).to_dict(), EXPECTED)
    assert read(content).index.name is None
    assert read("Catch per year,x\n1850,1\n2190,2\n", find_years=True).index.name is None


def test_names_above_a_row_of_units(read):
    assert list(read(",Catch,CPUE\nYear,t,kg/h\n1990,5,2\n")) == ["catch_(t)", "cpue_(kg/h)"]
    assert list(read("My stock\nYear,t\n1990,5\n")) == ["t"]


def test_size_limits(read, monkeypatch):
    with pytest.raises(DataError, match="20,000,000 bytes"):
        read(b"1" * 20_000_001)
    with pytest.raises(DataError, match="1,000,000 cells"):
        read("year,x\n" + "1,2\n" * 500_001)
    monkeypatch.setattr(limits, "MAX_UNZIPPED_BYTES", 100_000)
    with pytest.raises(DataError, match="once unzipped"):
        read(edit_archive(workbook(Data=ROWS), b"<sheetData>", b"<sheetData>" + b" " * 100_000))


def test_write_csv_keeps_digits_and_keeps_labels_text(tmp_path):
    labels = ["=1+1", "@são", "-x", "a;=b"]
    frame = pd.DataFrame(
        {"+x": [1 / 3, -1e-300, np.nan, 0.1 + 0.2], "label": labels}, [1990, 1991, 1992, 1993]
    )
    write_csv(frame.rename_axis("year"), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text("utf-8-sig").splitlines() == [
        "year,'+x,label",
        "1990,0.3333333333333333,'=1+1",
        "1991,-1e-300,'@são",
        "1992,,'-x",
        '1993,0.30000000000000004,"a;=b"',
    ]
    np.testing.assert_equal(read_table(tmp_path / "t.csv").to_dict(), frame.to_dict())
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


def fuzz(read, seed, count):
    rng = random.Random(seed)
    samples = [text if isinstance(text, bytes) else text.encode() for text in [*SAVED.values(), LONG]]
    pieces = [b"", b"\n", b",", b";", b" ", b'"', b"#", b"\t", b"year", b"age", b"NA", b"1990", b".", b"\xff"]
    for _ in range(count):
        content = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.choice([0, 1, 5, 20])] = rng.choice(pieces)
        try:
            with warnings.catch_warnings(action="ignore", category=AdmbpyWarning):
                table = read(bytes(content), wide=True, others=rng.choice([None, CATCH]))
        except DataError as error:
            assert "t.csv" in str(error)
        else:
            assert table.index.is_unique and table.index.is_monotonic_increasing


def test_damaged_files_give_only_clear_errors(read):
    fuzz(read, seed=8, count=250)


def test_a_repeated_cv_is_named_after_the_column_before_it(tmp_path):
    path = tmp_path / "surveys.csv"
    path.write_text("Year,Spring (t),CV,Autumn (t),CV\n1990,10,0.1,20,0.2\n1991,11,0.1,21,0.2\n")
    assert read_table(path).loc[1990, ["spring_cv", "autumn_cv"]].tolist() == [0.1, 0.2]
    path.write_text("Year,Spring,Autumn,CV,CV\n1990,10,20,0.1,0.2\n1991,11,21,0.1,0.2\n")
    with pytest.raises(DataError, match="same name"):
        read_table(path)


def test_a_stray_nul_is_placed(tmp_path):
    (tmp_path / "stock.csv").write_bytes(b"year,catch\n2001,5\n2002,7\x000\n")
    with pytest.raises(DataError, match="line 3, holds a NUL character"):
        read_table(tmp_path / "stock.csv")

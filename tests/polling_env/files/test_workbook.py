import datetime
import zipfile

import openpyxl
import pytest

from polling_env.files.loading import load_system

HEADER = ["name", "arrival_rate", "holding_cost", "service"]
ROWS = [HEADER, ["a", 0.25, 1.234, 1], [7, "0,5", 2, 0.5]]


def patch_sheet(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    assert old in parts[sheet]
    parts[sheet] = parts[sheet].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in parts.items():
            archive.writestr(name, data)


def test_one_workbook_can_hold_both_tables(write):
    square = [[None, 7, "a"], ["a", 2, None], [7, "-", 3]]
    path = write("line.xlsx", {"About": [["Plant 2"]], "Items": [[], *ROWS], "Cleaning": square})
    system = load_system(path, path)
    assert system.queue_names == ("a", "7")
    assert (system.arrival_rates, system.holding_costs) == ((0.25, 0.5), (1.234, 2))
    assert system.mean_setup_matrix.tolist() == [[0, 2], [3, 0]]


def test_two_sheets_that_fit_need_a_name(write, refusal):
    assert "'May' and 'June' both hold" in refusal(write("a.xlsx", {"May": ROWS, "June": ROWS}))
    assert load_system(write("a.xlsx", {"May": ROWS, "Products": ROWS[:2]})).num_queues == 1


def test_names_are_read_as_shown(write):
    path = write("a.xlsx", {"Sheet": ROWS})
    book = openpyxl.load_workbook(path)
    book.active["A2"] = "=1+1"
    book.active["A2"].data_type = "s"
    book.active["A3"].number_format = "000"
    book.save(path)
    assert load_system(path).queue_names == ("=1+1", "007")


def test_a_formula_needs_its_stored_result(write, refusal):
    path = write("a.xlsx", {"Sheet": [*ROWS, ["b", 0.1, "=1+2", 1]]})
    assert "row 4, column 'holding_cost': the cell holds a formula with no stored" in refusal(path)
    patch_sheet(path, b"<f>1+2</f>", b"<f>1+2</f><v>3</v>")
    assert load_system(path).holding_costs == (1.234, 2, 3)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (datetime.date(2024, 5, 1), "a date or a clock time"),
        (datetime.time(0, 30), "a date or a clock time"),
        ("#DIV/0!", "the error #DIV/0!"),
        (True, "'True' is not a number"),
    ],
)
def test_cells_that_are_no_numbers(write, refusal, value, message):
    said = refusal(write("a.xlsx", {"Sheet": [HEADER, ["a", 0.1, 1, value]]}))
    assert "sheet 'Sheet', row 2, column 'service'" in said
    assert message in said
    unused = write("a.xlsx", {"Sheet": [[*HEADER, "checked"], ["a", 0.1, 1, 1, value]]})
    assert load_system(unused).load == 0.1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"</sheetData>", b"<row>", "damaged"),
        (b"</sheetData>", b" " * 20_000_000 + b"</sheetData>", "unpacks to 20 MB"),
    ],
    ids=["broken", "inflated"],
)
def test_damaged_workbooks(write, refusal, old, new, message):
    path = write("a.xlsx", {"Sheet": ROWS})
    patch_sheet(path, old, new)
    assert message in refusal(path)


def test_other_archives(write, refusal):
    path = write("a.xlsx", b"\xd0\xcf\x11\xe0" + bytes(100))
    assert "xls or password-protected" in refusal(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("letter.txt", "hello")
    assert "not an xlsx workbook" in refusal(path)

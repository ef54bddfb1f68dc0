"""One rule for the columns of CSV, Excel, Parquet and AnnData, and what is missing in them."""

import zipfile
from pathlib import Path

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from jaxlrr.io import load

X = np.random.default_rng(0).normal(size=(5, 12)).round(3)
WORDS = np.repeat(["cat", "dog", "owl"], 4)
NUMBERS = np.repeat([1, 2, 3], 4)
IDS = [f"s{i:02}" for i in range(12)]
FEATURES = pd.DataFrame(X.T, columns=list("abcde"))
TABLES = ["csv", "xlsx", "parquet"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(suffix, frame=FEATURES, index=False, **columns):
    """The features and the other columns, as a table or as AnnData's ``X`` and ``obs``."""
    name = f"t.{suffix}"
    if suffix == "h5ad":
        anndata.AnnData(X.T, pd.DataFrame(columns).set_axis(IDS)).write_h5ad(name)
    else:
        writer = "to_excel" if suffix == "xlsx" else f"to_{suffix}"
        getattr(frame.assign(**columns), writer)(name, index=index)
    return name


def check(data, labels=WORDS, features=X):
    assert_array_equal(data.X, features)
    assert_array_equal(data.labels, labels)


@pytest.mark.parametrize("suffix", [*TABLES, "h5ad"])
@pytest.mark.parametrize(
    "column",
    [
        {"class": NUMBERS},
        {"price": [f"USD {i + 3}" for i in range(12)]},
        {"dose": ["below the limit"] * 8 + ["0.5", "1.5", "2.5", "3.5"]},
        {"height": [f"{x} +- 0.1 metres" for x in X[0]], "wet": X[0] > 0},
    ],
    ids=lambda x: "+".join(x),
)
def test_numbers_that_are_left_out_are_named(suffix, column):
    if "height" in column and suffix in ("csv", "xlsx"):
        column = column | {"height": [f"about {x}" for x in X[0]]}
    name = save(suffix, kind=WORDS, **column)
    with pytest.warns(UserWarning, match=".*".join([*column, "left out.*ignore="])):
        check(load(name, labels="kind"))
    check(load(name, labels="kind", ignore=list(column)))
    with pytest.raises(ValueError, match="ignore='nothing' is not a column"):
        load(name, ignore="nothing")


@pytest.mark.parametrize("suffix", [*TABLES, "h5ad"])
@pytest.mark.parametrize(
    "labels",
    [pd.Categorical([*WORDS[:-1], None]), pd.array([*NUMBERS[:-1], None], "Int64")],
    ids=["words", "numbers"],
)
def test_a_missing_label_is_never_a_class(suffix, labels):
    with pytest.raises(ValueError, match=r"cell_type.*label is missing.*labels=False"):
        load(save(suffix, cell_type=labels))


@pytest.mark.parametrize("null", ["NA", "nan", "NULL", "?", "#N/A", "#REF!", "<NA>", "inf"])
def test_no_spelling_of_null_is_a_class(null):
    labels = WORDS if null != "inf" else NUMBERS
    with pytest.raises(ValueError, match=r"row 2, column 6 \(label\): the \w+ .*(missing|finite)"):
        load(save("csv", label=[null, *labels[1:]]))


def test_a_class_that_may_mean_null_is_kept_and_named():
    labels = ["none", "low", "high"] * 4
    with pytest.warns(UserWarning, match="'none' was taken as a class"):
        check(load(save("csv", label=labels)), labels)
    np.savez("a.npz", X=X, labels=["nan", *WORDS[1:]])
    with pytest.raises(ValueError, match="label of sample 1 is missing"):
        load("a.npz")


@pytest.mark.parametrize("suffix", TABLES)
def test_an_empty_column_of_labels_is_named(suffix):
    with pytest.raises(ValueError, match="the column of labels, 'label', is empty"):
        load(save(suffix, label=None))
    check(load(f"t.{suffix}", labels=False), None)


@pytest.mark.parametrize("suffix", ["parquet", "h5ad"])
def test_the_schema_decides_the_type_of_the_labels(suffix):
    check(load(save(suffix, strain=pd.Categorical(NUMBERS - 2))), NUMBERS - 2)
    check(load(save(suffix, label=["01", "1", "001"] * 4)), ["01", "1", "001"] * 4)


def test_coordinates_are_not_the_labels_of_anndata():
    name = save(
        "h5ad", x=np.arange(12) * 3, y=np.arange(12) * 7, cell_type=WORDS, lane=["a", "b"] * 6
    )
    with pytest.warns(UserWarning, match="'x' .*'y' .* left out"):
        check(load(name))
    check(load(name, labels="y", ignore="x"), np.arange(12) * 7)
    check(load(name, variable="y"), features=[np.arange(12) * 7])


@pytest.mark.parametrize("suffix", TABLES)
def test_a_named_column_is_reached_in_an_index(suffix):
    frame = FEATURES.assign(id=IDS, strain=NUMBERS).set_index(["id", "strain"])
    check(load(save(suffix, frame, index=True), labels="strain", ignore="id"), NUMBERS)
    check(load(f"t.{suffix}", variable="b", labels="strain"), NUMBERS, X[1:2])


def test_an_index_of_parquet_is_labels_or_an_identifier_or_is_named():
    check(load(save("parquet", FEATURES.set_axis(pd.Index(NUMBERS, name="label")), True)), NUMBERS)
    check(load(save("parquet", FEATURES.rename_axis("run"), None), ignore="run"), None)
    with pytest.warns(UserWarning, match="'a' .* left out"):
        check(load(save("parquet", FEATURES.set_index("a"), True)), None, X[1:])


@pytest.mark.parametrize("suffix", TABLES)
def test_identifiers_that_repeat_or_are_long_are_no_features(suffix):
    with pytest.warns(UserWarning, match=r"'patient_id' .*ignore=\(\)"):
        check(load(save(suffix, patient_id=NUMBERS, label=WORDS)))
    check(load(save(suffix, post_id=[str(10**18 + i) for i in range(12)], label=WORDS)))


@pytest.mark.parametrize(
    "form",
    [
        lambda x: str(x.tolist()),
        lambda x: str(tuple(x.tolist())),
        lambda x: str(list(x)),
        lambda x: np.array2string(x, max_line_width=20),
        lambda x: repr(x.astype(np.float32)),
        lambda x: str([x.tolist()]),
        lambda x: "{" + ",".join(map(str, x)) + "}",
    ],
    ids=["list", "tuple", "scalars", "wrapped", "repr", "nested", "PostgreSQL"],
)
def test_a_column_of_lists_gives_a_feature_for_each_place(form):
    frame = pd.DataFrame({"embedding": list(map(form, X.T))})
    check(load(save("csv", frame)), None)
    check(load(save("csv", frame, stars=X[0], label=WORDS)), features=np.vstack([X, X[0]]))
    check(load("t.csv", variable="embedding"))
    check(load("t.csv", ignore="embedding"), features=X[:1])


@pytest.mark.parametrize(
    ("cell", "message"),
    [("[0.5, 1.5]", "differ in length"), ("[1. 2. ... 4. 5.]", "cut short"), ("", "allow_missing")],
)
def test_a_bad_list_is_named(cell, message):
    frame = pd.DataFrame({"v": [cell, *map(str, X.T[1:].tolist())], "label": WORDS})
    with pytest.raises(ValueError, match=rf"row 2, column 1 \(v\): .*{message}"):
        load(save("csv", frame))


def test_lists_and_structs_in_parquet():
    def read(allow_missing=False, **columns):
        pq.write_table(pa.table(columns), "t.parquet")
        return load("t.parquet", allow_missing=allow_missing)

    check(read(x=X[:4].T.tolist(), x1=X[4], y=NUMBERS), NUMBERS)
    check(read(v=X.T.tolist(), label=np.eye(3, dtype=int)[NUMBERS - 1].tolist()), NUMBERS - 1)
    points = [{"x": x[0], "y": x[1], "rest": {"v": x[2:]}} for x in X.T.tolist()]
    # The order of the fields is stated, because old versions of pyarrow sort those that they infer.
    real = pa.float64()
    point = pa.struct({"x": real, "y": real, "rest": pa.struct({"v": pa.list_(real)})})
    structs = pa.array(points, point)
    check(read(point=structs, label=WORDS, depth=X[0]), features=np.vstack([X, X[0]]))
    check(load("t.parquet", variable="point"))
    gap = np.where(np.arange(12) == 0, np.nan, X)
    for column, kind in ((X.T.tolist(), pa.list_(real)), (points, point)):
        check(read(True, v=pa.array([None, *column[1:]], kind), label=WORDS), features=gap)
        with pytest.raises(ValueError, match=r"row 1, .*allow_missing"):
            load("t.parquet")
    with pytest.raises(ValueError, match="several labels"):
        read(v=X.T.tolist(), label=[[1, 1, 0]] * 12)
    with pytest.warns(UserWarning, match="'blob' .*'zip' .* left out"):
        check(read(v=X.T.tolist(), blob=list(map(bytes, X.T.copy())), zip=["01"] * 12, label=WORDS))


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#WERT!", "null"])
def test_errors_are_missing_entries_and_never_words_or_empty_rows(suffix, error):
    cells = X.astype(object)
    cells[1, :9] = cells[:, 0] = cells[:, -1] = error
    expected = np.where(cells == error, np.nan, cells).astype(float)
    frame = pd.DataFrame(cells.T, columns=list("abcde"))
    for header in (True, False):
        getattr(frame, "to_csv" if suffix == "csv" else "to_excel")(
            f"t.{suffix}", index=False, header=header
        )
        check(load(f"t.{suffix}", allow_missing=True), None, expected)
    with pytest.raises(ValueError, match=r"row 1, column 1.*allow_missing"):
        load(f"t.{suffix}")


@pytest.mark.parametrize("suffix", TABLES)
def test_inf_is_a_number_that_is_refused(suffix):
    with pytest.raises(ValueError, match=r"\(ratio\).*'inf' is not a finite number"):
        load(save(suffix, ratio=[np.inf] * 9 + [0.5] * 3), allow_missing=True)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("row", [0, 3])
def test_an_empty_row_that_could_be_a_sample_is_named(suffix, row):
    with pytest.warns(UserWarning, match=f"row {row + 2} is empty"):
        load(save(suffix, FEATURES.mask(FEATURES.index.to_series() == row)), allow_missing=True)


def test_a_formula_gives_its_saved_value_or_a_refusal():
    def saved_as(value):
        with zipfile.ZipFile("t.xlsx") as old, zipfile.ZipFile("saved.xlsx", "w") as new:
            for name in old.namelist():
                part = old.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
                new.writestr(name, part.replace(b"<v/>", b"<v>%s</v>" % value))
        return "saved.xlsx"

    book = openpyxl.load_workbook(save("xlsx"))
    book.active.append(["=A2*2"] * 5)
    book.save("t.xlsx")
    with pytest.raises(ValueError, match=r"row 14, column 1.*formula has no saved value"):
        load("t.xlsx", allow_missing=True)
    check(load(saved_as(b"1.5")), None, np.c_[X, [1.5] * 5])
    with pytest.warns(UserWarning, match="every formula .* saved value 0"):
        load(saved_as(b"0"))


@pytest.mark.parametrize(
    "text",
    [
        'a,b\n"1,234.5",0.5\n2.5,1.5\n',
        'a,b\n"1,234",0.5\n"2,345",7\n',
        'a,b\n"1,234,567",5\n2,7\n',
        "a;b\n1.234,5;0,5\n2,5;1,5\n",
        "a;b\n1\u00a0234,5;0,5\n2,5;1,5\n",
        "a;b\n1'234.5;0.5\n2.5;1.5\n",
        "a,b\n1,234.5,0.5\n2.5,1.5\n3.5,1.5\n",
    ],
)
def test_a_thousands_separator_is_named(text):
    Path("t.csv").write_text(text, "utf-8")
    with pytest.raises(ValueError, match="thousands separator"):
        load("t.csv")


def test_a_line_of_text_below_the_table_is_no_sample():
    Path("t.csv").write_text(f"```\n{FEATURES.set_axis(IDS).to_csv()}```\n")
    with pytest.warns(UserWarning, match="row 15 .* left out"):
        check(load("t.csv", allow_missing=True), None)


def test_an_index_that_repeats_is_neither_a_feature_nor_the_labels():
    for suffix in TABLES:
        with pytest.warns(UserWarning, match="left out"):
            check(load(save(suffix, FEATURES.set_axis([*range(6)] * 2), True)), None)
    check(load("t.parquet", ignore=5), None)


def test_the_header_of_joined_frames_is_never_a_sample():
    pd.concat([pd.DataFrame(X.T), pd.Series(NUMBERS)], axis=1).to_csv("t.csv", index=False)
    with pytest.raises(ValueError, match="header=True"):
        load("t.csv")
    check(load("t.csv", header=True, labels=-1), NUMBERS)


def test_numbers_beside_the_name_of_an_identifier_are_a_header():
    counts = np.random.default_rng(0).integers(50, size=(12, 3))
    frame = pd.DataFrame(counts, pd.Index(IDS, name="id"), [17, 4, 9])
    with pytest.warns(UserWarning, match="row 1 was taken as a header"):
        check(load(save("csv", frame, True), ignore=()), None, counts.T)


@pytest.mark.parametrize("genes", [list("abcde"), list("aacde"), [7157, 672, 1956, 5, 88]])
def test_genes_in_rows_need_only_the_option_samples(genes):
    frame = pd.DataFrame(X, pd.Index(genes, name="gene"), IDS)
    check(load(save("csv", frame, True), samples="columns"), None)


def test_a_row_of_labels_among_genes_is_named():
    name = save("csv", FEATURES.assign(label=NUMBERS).set_axis(IDS).T, True)
    with pytest.warns(UserWarning, match="a row that is named like labels"):
        load(name, samples="columns")


@pytest.mark.parametrize("first_line", ["12 5\n", ""], ids=["word2vec", "GloVe"])
@pytest.mark.parametrize("space", " \t")
def test_word_vectors_keep_every_word(first_line, space):
    words = ["#", '"', "%", ",", ";", "nan", "1.5", ". . .", '"a', "label", "a\u00a0b", "total"]
    lines = [space.join([word, *map(str, x)]) + " \n" for word, x in zip(words, X.T, strict=True)]
    Path("t.txt").write_text(first_line + "".join(lines), "utf-8")
    check(load("t.txt"), None)
    Path("t.vec").write_text("13 5\n" + "".join(lines), "utf-8")
    with pytest.raises(ValueError, match="13 x 5, but it holds 12 x 5"):
        load("t.vec")

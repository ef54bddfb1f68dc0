"""AnnData, spreadsheets, Parquet, the sparse text formats, and folders of images."""

import gzip
import shutil
import sys
import warnings
from pathlib import Path

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from PIL import Image
from sklearn.datasets import dump_svmlight_file

import jaxlrr
from jaxlrr.io import load

X = np.random.default_rng(0).normal(size=(5, 12)).round(3)
WORDS = np.repeat(["cat", "dog", "owl"], 4)
FRAME = pd.DataFrame(X.T, columns=list("abcde")).assign(label=WORDS)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(data, labels=WORDS):
    np.testing.assert_array_equal(data.X, X)
    np.testing.assert_array_equal(data.labels, labels)


def h5ad(name, matrix=X.T):
    obs = pd.DataFrame({"cell_type": pd.Categorical(WORDS), "depth": X[0]}, list("abcdefghijkl"))
    anndata.AnnData(matrix, obs, obsm={"X_umap": X.T[:, :2]}).write_h5ad(name)
    return name


@pytest.mark.parametrize("matrix", [X.T, scipy.sparse.csr_matrix(X.T)], ids=["dense", "sparse"])
def test_anndata_has_its_samples_in_rows_with_or_without_labels(matrix):
    with pytest.warns(UserWarning, match="'depth' .* left out"):
        check(load(h5ad("a.h5ad", matrix)))
    with pytest.warns(UserWarning, match="'depth' .* left out"):
        check(load(h5ad("a.h5", matrix), labels=False), None)
    assert load("a.h5ad", variable="obsm.X_umap", ignore="depth").X.shape == (2, 12)
    with pytest.raises(ValueError, match=r"one of X, obsm\.X_umap"):
        load("a.h5ad", variable="counts")


def test_a_spreadsheet_follows_the_rules_of_a_table():
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    for title in ("first", "second"):
        sheet = book.create_sheet(title)
        for row in [["A title"], [], ["id", *FRAME], *map(list, FRAME.itertuples())]:
            sheet.append(row)
        book.save(f"{title}.xlsx")
    check(load("first.xlsx"))
    check(load("second.xlsx", variable="second"))
    with pytest.raises(ValueError, match="pick one with variable='first'"):
        load("second.xlsx")
    sheet["C5"] = None
    book.save("hole.xlsx")
    with pytest.raises(ValueError, match=r"row 5, column 3 \(b\).*allow_missing"):
        load("hole.xlsx", variable="second")


def test_parquet_without_its_index_and_with_lists():
    FRAME.set_index(FRAME.index**2 + 7).to_parquet("a.parquet")
    check(load("a.parquet"))
    pd.DataFrame({"embedding": list(X.T), "label": WORDS}).to_parquet("b.parquet")
    check(load("b.parquet"))


@pytest.mark.parametrize("name", ["a.libsvm", "a.txt", "a9a"])
def test_libsvm_under_any_name(name):
    dump_svmlight_file(X.T, np.arange(12) // 4, name, zero_based=False, comment="Made up")
    check(load(name), np.arange(12) // 4)
    check(load(name, labels=False), None)


@pytest.mark.parametrize("name", ["a.mtx", "a.txt"])
@pytest.mark.parametrize("matrix", [X, scipy.sparse.coo_array(X)], ids=["dense", "sparse"])
def test_matrix_market_under_any_name(name, matrix):
    with open(name, "wb") as file:
        scipy.io.mmwrite(file, matrix)
    check(load(name), None)


def test_multi_label_libsvm_gives_its_features():
    classes = scipy.sparse.csr_matrix(X[:3].T > 0)  # Some samples have no label, and some several.
    for name in ("a.svm", "a.txt"):
        dump_svmlight_file(X.T, classes, name, multilabel=True)
        check(load(name, labels=False), None)
    with pytest.warns(UserWarning, match="multi-label"):
        check(load("a.svm"), None)


@pytest.mark.parametrize("name", ["v3.h5", "v2.h5", "folder"])
def test_cell_ranger_with_labels_matched_by_barcode(name):
    matrix, barcodes = scipy.sparse.csc_array(X), [f"AC{x}-1" for x in "ABCDEFGHIJKL"]
    if name == "folder":
        Path(name).mkdir()
        with gzip.open("folder/matrix.mtx.gz", "wb") as file:
            scipy.io.mmwrite(file, matrix)
        Path("folder/barcodes.tsv.gz").write_bytes(gzip.compress("\n".join(barcodes).encode()))
    else:
        with h5py.File(name, "w") as file:
            group = file.create_group("matrix" if name == "v3.h5" else "GRCh38")
            for part in ("data", "indices", "indptr", "shape"):
                group[part] = getattr(matrix, part)
            group["barcodes"], group["features/feature_type"] = barcodes, ["Gene Expression"] * 5
    check(load(name), None)
    pd.DataFrame({"Barcode": barcodes, "Cluster": WORDS})[::-1].to_csv("y.csv", index=False)
    check(load(name, labels_file="y.csv"))


def test_formats_that_are_not_read_are_refused_by_name():
    with h5py.File("frame.h5", "w") as file:
        file["df/block0_values"] = X.T
        file["df"].attrs["pandas_type"] = "frame"
    with h5py.File("old.h5", "w") as file:
        file["X"] = X.T
        file["obs"], file["var"] = (np.zeros(n, [("index", "S2")]) for n in X.T.shape)
    FRAME.to_parquet("parts", partition_cols=["label"])
    Path("a.zarr").mkdir()
    for name in (".zgroup", ".zattrs"):
        Path("a.zarr", name).write_text("{}")
    shutil.make_archive("a.zarr", "zip", "a.zarr")
    causes = {
        "frame.h5": "pandas' own HDF5",
        "old.h5": "AnnData before",
        "parts": "Parquet data set in parts",
        "a.zarr": "Zarr store",
        "a.zarr.zip": "Zarr store",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            load(name)


def test_stacks_of_images_are_views():
    stacks = {"X1": X[:4].T.reshape(12, 2, 2, 1), "X2": X.reshape(5, 1, 12)}
    scipy.io.savemat("a.mat", stacks | {"Y": np.arange(12) // 4})
    first, second = load("a.mat", views=True).X
    np.testing.assert_array_equal(first, X[:4])
    np.testing.assert_array_equal(second, X)


def faces(folder):
    pixels = np.random.default_rng(0).integers(256, size=(4, 3, 2), dtype=np.uint8)
    for image, name in zip(
        pixels, ["s2/2.pgm", "s2/10.png", "s10/1.bmp", "s10/happy"], strict=True
    ):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / name, None if "." in name else "GIF")
    (folder / "s2/.DS_Store").write_text("junk")
    return pixels


def test_a_folder_of_images(tmp_path):
    pixels = faces(tmp_path / "faces")
    data, labels = load("faces")
    np.testing.assert_array_equal(data, pixels.reshape(4, 6).T)
    assert labels.tolist() == ["s2", "s2", "s10", "s10"]
    assert load("faces/s2").labels is None

    (tmp_path / "faces/s2/notes.txt").write_text("Made up")
    Image.new("RGB", (2, 3), "red").save("faces/s2/red.png")
    with pytest.warns(UserWarning, match="s2/notes.txt"):
        assert load("faces").X.shape == (18, 5)


def test_a_bad_image_is_named(tmp_path):
    faces(tmp_path / "faces")
    Image.new("L", (9, 9)).save("faces/s2/large.png")
    with pytest.raises(ValueError, match=r"3 x 2 and s2/large\.png is 9 x 9"):
        load("faces")
    (tmp_path / "faces/s2/large.png").write_bytes(b"\x89PNG")
    with pytest.raises(ValueError, match=r"s2/large\.png cannot be read"):
        load("faces")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.h5ad", "anndata.io", "anndata"),
        ("a.xlsx", "openpyxl", "excel"),
        ("a.parquet", "pyarrow.parquet", "parquet"),
        ("a.libsvm", "sklearn.datasets", "sklearn"),
        ("faces", "PIL.Image", "images"),
    ],
)
def test_each_format_has_the_limit_and_names_its_extra(tmp_path, monkeypatch, name, module, extra):
    h5ad("a.h5ad"), FRAME.to_excel("a.xlsx"), FRAME.to_parquet("a.parquet")
    dump_svmlight_file(X.T, np.arange(12), "a.libsvm"), faces(tmp_path / "faces")
    with pytest.raises(ValueError, match="max_bytes=20"):
        load(name, max_bytes=20)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"jaxlrr\[{extra}\]"):
        load(name)


@pytest.mark.parametrize("units", ["-,-,-,-,-,", "mm,kg,-,[s],m/s^2,name"])
def test_a_row_of_units_is_left_out(tmp_path, units):
    header, body = FRAME.to_csv(index=False).split("\n", 1)
    (tmp_path / "a.csv").write_text(f"{header}\n{units}\n{body}")
    with pytest.warns(UserWarning, match="row 2 .* units"):
        check(load("a.csv"))


def test_two_spellings_of_a_class_are_named():
    FRAME.assign(label=["CAT", *WORDS[1:]]).to_csv("a.csv", index=False)
    with pytest.warns(UserWarning, match="'CAT' and 'cat'"):
        load("a.csv")


def test_a_table_with_too_many_cells_is_refused_before_it_is_unpacked(tmp_path):
    # Its end is cut off, so reading that far would be another error.
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"0,0,0,0\n" * 2**20)[:-100])
    with pytest.raises(ValueError, match="past the limit"):
        load("a.csv.gz", max_bytes=2**25)


@pytest.mark.parametrize(
    "index", [range(12), [f"s{i}" for i in range(12)]], ids=["counts", "names"]
)
def test_a_frame_with_its_samples_in_rows_gets_a_warning(index):
    frame = FRAME.drop(columns="label").set_axis(index)
    with pytest.warns(UserWarning, match=r"12 rows look like the samples.*frame\.T"):
        jaxlrr.lam_range(frame)
    np.testing.assert_allclose(jaxlrr.lam_range(frame.T), jaxlrr.lam_range(X))


@pytest.mark.parametrize(
    ("name", "shape", "classes"),
    [
        ("dense.h5ad", (8, 30), 3),
        ("csr_umap.h5ad", (8, 30), 3),
        ("libsvm_sparse.txt", (8, 30), 3),
        ("units_row.csv", (8, 30), 3),
        ("mtx.txt", (30, 8), 0),
    ],
)
def test_the_awkward_files(data, name, shape, classes):
    with warnings.catch_warnings(action="ignore"):
        found, labels = load(data / "awkward" / name)
        assert found.shape == load(data / "awkward" / name, labels=False).X.shape == shape
    assert len(set([] if labels is None else labels)) == classes


@pytest.mark.parametrize(
    ("name", "options", "shape", "classes"),
    [
        ("embedding_column.csv", {}, (22, 90), 3),
        ("word2vec.txt", {}, (20, 90), 0),
        ("genes_in_rows.csv", {"samples": "columns"}, (20, 90), 0),
        ("tenx.h5", {}, (20, 90), 0),
        ("image_views.mat", {"views": True}, (2, 20, 90), 3),
        ("obs_xy.h5ad", {"ignore": ["x", "y"]}, (4, 12), 3),
        ("null_first.parquet", {"allow_missing": True}, (6, 12), 3),
        ("collide2.parquet", {}, (5, 12), 0),
        ("err_most.xlsx", {"allow_missing": True}, (4, 12), 0),
        ("multi.svm", {"labels": False}, (4, 12), 0),
    ],
)
def test_the_awkward_files_of_other_sizes(data, name, options, shape, classes):
    found, labels = load(data / "awkward" / name, **options)
    assert np.shape(found) == shape
    assert len(set([] if labels is None else labels)) == classes


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("concat_header.csv", "header="),
        ("pandas_fixed.h5", "pandas' own"),
        ("nan_labels.h5ad", "label is missing"),
        ("null_first.parquet", "allow_missing"),
        ("formula_rows.xlsx", "formulas"),
        ("err_most.xlsx", "allow_missing"),
    ],
)
def test_the_awkward_files_that_are_refused(data, name, cause):
    with pytest.raises(ValueError, match=cause):
        load(data / "awkward" / name)

"""Files that are easy to misread, or to refuse for the wrong reason."""

import bz2
import gzip
import lzma
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxlrr.io import load

X = np.random.default_rng(0).normal(size=(5, 12)).round(3)
LABELS = np.repeat([1, 2, 3], 4)
FEATURES = {f"f{i}": row for i, row in enumerate(X)}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text(columns, header=True):
    rows = [list(columns)] * header + list(zip(*columns.values(), strict=True))
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def write(name, contents):
    with open(name, "wb") as file:
        file.write(contents if isinstance(contents, bytes) else contents.encode())
    return name


def mat(**variables):
    scipy.io.savemat("a.mat", variables)
    return "a.mat"


def check(data, labels=LABELS):
    np.testing.assert_array_equal(data.X, X)
    np.testing.assert_array_equal(data.labels, labels)


@pytest.mark.parametrize(
    "extra",
    [
        {"class_id": LABELS},
        {"Subject": LABELS},
        {"label": LABELS, "sample_id": np.arange(12) * 7},
        {"file": [f"{i}.png" for i in range(12)], "label": LABELS},
        {"taken": [f"2020-01-{i + 10}" for i in range(12)], "gnd": LABELS},
    ],
    ids=lambda x: "+".join(x),
)
def test_labels_and_identifiers_by_name(extra):
    check(load(write("t.csv", text(extra | FEATURES))))


@pytest.mark.parametrize(
    ("columns", "header", "said", "option"),
    [
        (FEATURES | {"cultivar": LABELS}, True, "'cultivar' .* the labels", {"labels": False}),
        (FEATURES | {"last": LABELS}, False, "column 5 .* the labels", {"labels": False}),
        ({"t": range(12), **FEATURES, "y": LABELS}, True, "'t' .* identifier", {"ignore": ()}),
        (FEATURES | {"t": range(720, 0, -60), "y": LABELS}, True, "identifier", {"ignore": ()}),
    ],
)
def test_a_guess_is_said_with_the_option_that_changes_it(columns, header, said, option):
    write("t.csv", text(columns, header))
    with pytest.warns(UserWarning, match=f"{said}.*{next(iter(option))}="):
        check(load("t.csv"))
    assert len(load("t.csv", **option).X) == 6


def test_a_shuffled_count_does_not_hide_the_labels_beside_it():
    extra = {"patient": 100 + np.arange(12) * 5 % 12, "outcome": LABELS}
    with pytest.warns(UserWarning, match="'patient' .* identifier|'outcome' .* the labels"):
        check(load(write("t.csv", text(FEATURES | extra))))


def test_a_constant_word_is_the_last_choice_for_labels():
    table = FEATURES | {"site": ["north"] * 12}
    check(load(write("t.csv", text(table | {"bird": ["owl", "tit"] * 6}))), ["owl", "tit"] * 6)
    with pytest.warns(UserWarning, match="'cultivar' .* the labels"):
        check(load(write("t.csv", text(table | {"cultivar": LABELS}))))
    with pytest.warns(UserWarning, match="'site' .* one class.*labels=False"):
        check(load(write("t.csv", text(table))), ["north"] * 12)


def test_numbered_classes_beside_a_column_of_words_are_named():
    write("t.csv", text(FEATURES | {"site": ["north", "south"] * 6, "cultivar": LABELS}))
    with pytest.warns(UserWarning, match="'site' .* the labels.*labels='cultivar'"):
        load("t.csv")
    check(load("t.csv", labels="cultivar"))


def test_a_possible_identifier_stays_a_feature_and_is_named():
    write("t.csv", text(FEATURES | {"accession": np.arange(12) ** 3, "label": LABELS}))
    with pytest.warns(UserWarning, match="a feature.*ignore='accession'"):
        assert len(load("t.csv").X) == 6
    check(load("t.csv", ignore="accession"))


@pytest.mark.parametrize("kind", [int, bool])
def test_one_hot_columns_under_any_names(kind):
    hot = {name: (i + 1 == LABELS).astype(kind) for i, name in enumerate(["cat", "dog", "owl"])}
    with pytest.warns(UserWarning, match="'cat' to 'owl' .* one-hot.*labels=False"):
        check(load(write("t.csv", text(FEATURES | hot))), LABELS - 1)


@pytest.mark.parametrize("place", [0, 5])
def test_labels_among_whole_features(place):
    pixels = np.random.default_rng(0).integers(0, 17, (120, 5))
    pixels[:, -1] = np.arange(120) < 4  # A corner is nearly always dark, and is no class.
    np.savetxt("t.csv", pixels, "%d", ",")
    assert load("t.csv").labels is None
    np.savetxt("t.csv", np.insert(pixels, place, np.tile(LABELS, 10), 1), "%d", ",")
    with pytest.warns(UserWarning, match=f"column {place} .* the labels"):
        loaded = load("t.csv")
    np.testing.assert_array_equal(loaded.X, pixels.T)
    np.testing.assert_array_equal(loaded.labels, np.tile(LABELS, 10))


def test_a_column_of_true_and_false_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="'wet' .* left out"):
        check(load(write("t.csv", text(FEATURES | {"wet": X[0] > 0, "label": LABELS}))))


@pytest.mark.parametrize(
    "names", [[400, 410.1, 420, 430, 440], [125, 250, 500, 1000, 2000], [7157, 672, 1956, 5, 88]]
)
def test_headers_of_numbers(names):
    write("t.csv", text(dict(zip(names, X, strict=True))))
    with pytest.warns(UserWarning, match="header=False"):
        check(load("t.csv"), None)


def test_a_first_sample_of_whole_numbers_is_no_header():
    for table in (np.vstack([[1, 0, 0, 0, 0], X.T]), (1000 * X.T).round()):
        np.savetxt("t.csv", table, "%g", ",")
        np.testing.assert_array_equal(load("t.csv", ignore=()).X, table.T)


def test_a_header_in_a_comment():
    np.savetxt("t.txt", np.c_[LABELS, X.T], header="made yesterday\nlabel a b c d e")
    check(load("t.txt"))


def test_labels_in_other_forms():
    hot = np.eye(3)[LABELS - 1]
    check(load(mat(X=X.T, Y=hot)), LABELS - 1)
    check(load(mat(data=X, T=2 * hot.T - 1)), LABELS - 1)
    check(load(mat(X=X, gnd=LABELS.astype(object))))
    check(load(mat(X=X, y=np.where(LABELS == 1, -1, 1))), LABELS > 1)
    columns = {f"class_{i}": x.astype(int) for i, x in enumerate(hot.T)}
    check(load(write("t.csv", text(FEATURES | columns))), LABELS - 1)
    names = ["a b", "a\u00a0b", "a  b", "c"] * 3
    assert set(load(write("t.csv", text(FEATURES | {"label": names}))).labels) == {"a b", "c"}


def test_labels_from_a_second_file():
    np.save("X.npy", X.T)
    np.save("y.npy", LABELS)
    write("X.csv", text(FEATURES))
    write("y.csv", text({"": range(12), "kind": LABELS}))
    write("row.txt", " ".join(map(str, LABELS)))
    for data in ("X.npy", "X.csv"):
        for labels in ("y.npy", "y.csv", "row.txt"):
            check(load(data, labels_file=labels))
    words = [f"set {x}" for x in LABELS]
    check(load("X.npy", labels_file=write("y.txt", "\n".join(words))), words)
    with pytest.raises(ValueError, match="are not 5 or 12"):
        load("X.npy", labels_file=write("y.txt", "1\n2\n1\n"))


def test_the_samples_of_a_cube_are_its_pixels():
    cube, classes = X.T.reshape(3, 4, 5), LABELS.reshape(3, 4) - 1
    check(load(mat(scene=cube, truth=classes)), LABELS - 1)
    check(load(mat(scene=X.reshape(5, 3, 4), map=classes == 2)), -1 * (LABELS == 3))
    np.save("map.npy", classes)
    check(load(mat(scene=cube), labels_file="map.npy"), LABELS - 1)
    check(load("a.mat", samples="pixels"), None)
    with pytest.raises(ValueError, match="samples='pixels'"):
        load("a.mat")


def test_tracks_in_a_struct_with_their_visibility():
    points = np.concatenate([X[:4].reshape(2, 2, 12).transpose(1, 2, 0), np.ones((1, 12, 2))])
    visible = np.arange(24).reshape(12, 2) != 3
    loaded = load(mat(clip={"p": points, "visible": visible, "GtLabel": LABELS, "K": np.eye(3)}))
    expected = np.vstack([X[:4], np.ones(12)])
    expected[2:4, 1] = np.nan
    np.testing.assert_array_equal(loaded.X, expected)
    np.testing.assert_array_equal(loaded.labels, LABELS)


def test_unrelated_variables_do_not_stop_a_read():
    check(load(mat(X=X, gnd=LABELS, a="", b={}, c=np.zeros((0, 3)), K=np.eye(3), y=X[0])))
    np.savez("a.npz", X=X, labels=LABELS, settings=np.array({}), big=np.zeros((999, 999)))
    check(load("a.npz", variable="X", max_bytes=10**5))
    with h5py.File("a.h5", "w") as file:
        file["g/X"], file["g/names"] = X.T, [f"c{x}" for x in LABELS]
        file["note"], file["none"], file["type"] = "text", h5py.Empty("f"), np.dtype("f")
        file["g/again"], file["away"] = file["/"].ref, h5py.ExternalLink("b.h5", "/")
    check(load("a.h5", variable="g.X", labels="g.names"), [f"c{x}" for x in LABELS])


def test_text_formats_of_octave_and_matlab():
    rows = "".join(" " + " ".join(map(str, row)) + "\n" for row in X)
    saved = f"""# Created by Octave
# name: note
# type: sq_string
# elements: 1
# length: 2
hi
# name: s
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: X
# type: matrix
# rows: 5
# columns: 12
{rows}
# name: gnd
# type: int32 matrix
# ndims: 2
 12 1
{"".join(f"  {x}{chr(10)}" for x in LABELS)}
# name: f
# type: function handle
@<anonymous>
@(x) x
"""
    check(load(write("a.mat", saved), variable="s.X"))
    check(load(write("a.mat", gzip.compress(saved.encode()))))
    check(load(write("a.mat", rows)), None)
    with pytest.raises(ValueError, match="truncated"):
        load(write("a.mat", saved[:300]))


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_compressed_tables_and_their_limit(suffix):
    def packed(contents):
        if suffix != "zip":
            library = {"gz": gzip, "bz2": bz2, "xz": lzma}[suffix]
            return write(f"t.csv.{suffix}", library.compress(contents.encode()))
        with zipfile.ZipFile("t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("t.csv", contents)
        return "t.zip"

    check(load(packed(text(FEATURES | {"label": LABELS}))))
    with pytest.raises(ValueError, match="max_bytes=100,000"):
        load(packed("0" * 10**6), max_bytes=10**5)


@pytest.mark.parametrize("layout", ["csr", "coo"])
def test_scipy_sparse_files_and_their_limit(layout):
    scipy.sparse.save_npz("a.npz", scipy.sparse.coo_array(X).asformat(layout))
    check(load("a.npz"), None)
    scipy.sparse.save_npz("a.npz", scipy.sparse.eye_array(10**5, format=layout))
    with pytest.raises(ValueError, match="would expand"):
        load("a.npz")


def test_missing_entries_need_consent():
    holes = np.where(X > 1, np.nan, X)
    cells = dict(zip("abcde", np.where(X > 1, "", X.astype(str)), strict=True))
    for name in (write("t.csv", text(cells)), mat(X=holes)):
        with pytest.raises(ValueError, match="allow_missing=True"):
            load(name)
        np.testing.assert_array_equal(load(name, allow_missing=True).X, holes)


def test_a_git_lfs_pointer_is_named():
    with pytest.raises(ValueError, match="Git LFS pointer"):
        load(write("t.csv.gz", "version https://git-lfs.github.com/spec/v1\nsize 12\n"))


def test_real_files_of_matlab_objects_and_with_trailing_bytes(data):
    clean = load(data / "awkward/clean.npz")
    with pytest.warns(UserWarning, match="last 200 bytes"):
        loaded = [load(data / f"awkward/{x}.mat") for x in ("with_string", "trailing_bytes")]
    for found in loaded:
        np.testing.assert_array_equal(found.X, clean.X)
    with pytest.raises(ValueError, match=r"MATLAB categorical.*MATLAB table"):
        load(data / "awkward/tables_v73.mat")
    with pytest.raises(ValueError, match="could be any of"):
        load(data / "awkward/empty_text_v73.mat")


def test_a_row_of_totals_is_no_sample():
    table = text({"name": list("abcdefghijkl"), **FEATURES}) + "Total,1,2,3,4,5\n"
    with pytest.warns(UserWarning, match="row 14 holds totals"):
        check(load(write("t.csv", table)), None)

import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxlrr.io import load

X = np.arange(24, dtype=np.uint8).reshape(4, 6)
LABELS = np.array([1, 1, 2, 2, 3, 3])


def cell(*items):
    array = np.empty(len(items), object)
    array[:] = items
    return array


def check(data, labels=LABELS):
    assert data.X.dtype == np.float64
    np.testing.assert_array_equal(data.X, X)
    np.testing.assert_array_equal(data.labels, labels)


@pytest.mark.parametrize(
    "contents",
    [
        {"fea": X.T, "gnd": LABELS[:, None] * 1.0},
        {"X": X, "whatever": LABELS, "k": 3, "note": "text"},
        {"obj": {"X": X, "cids": LABELS, "order": LABELS[::-1]}},
        {"X": scipy.sparse.csc_array(X.T * 1.0), "y": LABELS},
        {"images": X.reshape(2, 2, 6), "labels": LABELS},
    ],
    ids=["rows", "columns", "struct", "sparse", "image stack"],
)
@pytest.mark.parametrize("compressed", [False, True])
def test_mat_layouts(tmp_path, contents, compressed):
    scipy.io.savemat(tmp_path / "a.mat", contents, do_compression=compressed)
    check(load(tmp_path / "a.mat"))


def test_mat_labels_as_a_cell_of_text(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": X, "labels": cell(*"aabbcc")})
    check(load(tmp_path / "a.mat"), list("aabbcc"))


def test_a_struct_that_cannot_be_parsed_is_left_out_with_a_warning(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"X": X, "y": LABELS, "extra": {"field": 1.0}})
    contents = bytearray(path.read_bytes())
    contents[contents.index(b"field") + 8] = 9  # The field's tag now says numbers, not a matrix.
    path.write_bytes(contents)
    with pytest.warns(UserWarning, match="a struct was left out"):
        check(load(path))


def test_hdf5_with_a_struct_and_a_sparse_matrix(tmp_path):
    sparse = scipy.sparse.csc_array(X)
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["s/dense"], file["s/gnd"] = X.T, LABELS[None]
        file["sp/data"], file["sp/ir"], file["sp/jc"] = sparse.data, sparse.indices, sparse.indptr
        file["sp"].attrs["MATLAB_sparse"] = 4
    for variable in ("s.dense", "sp"):
        check(load(tmp_path / "a.mat", variable=variable))


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", X.T)
    np.savez(tmp_path / "a.npz", images=X.T.reshape(6, 2, 2), labels=LABELS)
    check(load(tmp_path / "a.npy", samples="rows"), None)
    check(load(tmp_path / "a.npz"))


def test_a_motion_sequence_stacks_its_frames(tmp_path):
    points = np.concatenate([X.reshape(2, 2, 6).transpose(1, 2, 0), np.ones((1, 6, 2))])
    scipy.io.savemat(tmp_path / "a.mat", {"x": points, "y": 2 * points, "s": LABELS})
    np.testing.assert_array_equal(load(tmp_path / "a.mat").X, np.vstack([X, np.ones(6)]))


@pytest.mark.parametrize(
    ("contents", "message", "options"),
    [
        (
            {"v": cell(X[:3], X), "y": LABELS},
            r"v\[0\] \(3 x 6\), v\[1\].*variable=",
            {"variable": "v[1]"},
        ),
        ({"X": X, "a": LABELS, "b": LABELS[::-1]}, "a .*, b .*labels=", {"labels": "a"}),
        ({"X": X, "gnd": LABELS[:5], "a": LABELS}, "gnd .* are not 4 or 6", {"labels": "a"}),
    ],
)
def test_ambiguity_names_the_candidates_and_the_option(tmp_path, contents, message, options):
    scipy.io.savemat(tmp_path / "a.mat", contents)
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "a.mat")
    check(load(tmp_path / "a.mat", **options))


def test_a_square_matrix_with_labels_needs_its_orientation(tmp_path):
    np.savez(tmp_path / "a.npz", X=X[:, :4], y=LABELS[:4])
    with pytest.raises(ValueError, match="samples='rows'"):
        load(tmp_path / "a.npz")


def test_pickles_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", X=cell({}, {}))
    with pytest.raises(ValueError, match="pickled"):
        load(tmp_path / "a.npz")


def write_hdf5(path, X):
    with h5py.File(path, "w") as file:
        file.create_dataset("X", data=X, compression="gzip")


WRITERS = {
    "a.npy": np.save,
    "a.npz": np.savez_compressed,
    "a.mat": lambda path, X: scipy.io.savemat(path, {"X": X}, do_compression=True),
    "hdf5.mat": write_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_and_oversized_files_are_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, np.zeros((500, 500)))
    with pytest.raises(ValueError, match="max_bytes=1,000,000"):
        load(path, max_bytes=10**6)
    whole = path.read_bytes()
    for size in (5, 130, len(whole) - 30):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=f"{name}: .*truncated"):
            load(path)


def test_sizes_are_checked_before_they_are_allocated(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": scipy.sparse.eye_array(10**5, format="csc")})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("X.npy", "w") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(stream, header)
    for name in ("a.mat", "a.npz"):
        with pytest.raises(ValueError, match="would expand"):
            load(tmp_path / name)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "v5.mat", {"X": X})
    write_hdf5(tmp_path / "a.mat", X)
    monkeypatch.setitem(sys.modules, "h5py", None)
    check(load(tmp_path / "v5.mat"), None)
    with pytest.raises(ImportError, match=r"jaxlrr\[io\]"):
        load(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("name", "variable", "shape", "classes"),
    [
        ("layouts/Yale_32x32.mat", None, (1024, 165), 15),
        ("layouts/2k2k_new.mat", None, (784, 604), 10),
        ("layouts/pendigits.mat", None, (16, 10992), 10),
        ("layouts/pendigits.csv", None, (16, 10992), 10),
        ("layouts/tr45_690n_8261d_10c_tfidf_uni.mat", None, (8261, 690), 10),
        ("layouts/BBCSport.mat", "data[1]", (3203, 544), 5),
        ("layouts/Handwritten_numerals.mat", "data[0]", (216, 2000), 10),
        ("faces/yaleb10.mat", None, (2016, 640), 10),
        ("faces/yale_caltech.npz", None, (400, 1815), 39),
    ],
)
def test_real_files(data, name, variable, shape, classes):
    if variable:
        with pytest.raises(ValueError, match="pick one with variable="):
            load(data / name)
    loaded = load(data / name, variable=variable)
    assert loaded.X.shape == shape
    assert len(loaded.labels) == shape[1]
    assert len(set(loaded.labels)) == classes

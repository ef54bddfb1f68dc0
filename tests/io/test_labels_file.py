"""A file of labels that has identifiers is matched by them, or is refused."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from jaxlrr.io import load

X = np.random.default_rng(0).normal(size=(5, 12)).round(3)
WORDS = np.repeat(["cat", "dog", "owl"], 4)
IDS = np.array([f"s{i:02}" for i in range(12)])
DATA = pd.DataFrame(X.T, pd.Index(IDS, name="id"), list("abcde"))
SHUFFLED = pd.DataFrame({"id": IDS, "label": WORDS}).sample(frac=1, random_state=0)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("X.csv")


def check(data):
    assert_array_equal(data.X, X)
    assert_array_equal(data.labels, WORDS)


LABELS = {
    "plain.csv": lambda name: SHUFFLED.to_csv(name, index=False),
    "numbered.csv": lambda name: SHUFFLED.reset_index(drop=True).to_csv(name),
    "reversed.csv": lambda name: SHUFFLED[["label", "id"]].to_csv(name, index=False),
    "renamed.csv": lambda name: SHUFFLED.to_csv(name, index=False, header=["cell", "kind"]),
    "bare.txt": lambda name: SHUFFLED.to_csv(name, index=False, header=False, sep=" "),
    "longer.csv": lambda name: Path(name).write_text(SHUFFLED.to_csv(index=False) + "x,a\ny,b\n"),
    "y.xlsx": lambda name: SHUFFLED.to_excel(name, index=False),
    "y.parquet": lambda name: SHUFFLED.set_index("id").to_parquet(name),
    "y.npz": lambda name: np.savez(name, **{k: x.to_numpy(str) for k, x in SHUFFLED.items()}),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_in_any_form_are_matched(name):
    LABELS[name](name)
    check(load("X.csv", labels_file=name))


DATA_SETS = {
    "X.parquet": DATA.to_parquet,
    "columns.csv": DATA.T.to_csv,
    "X.h5ad": lambda name: anndata.AnnData(DATA).write_h5ad(name),
    "X.npz": lambda name: np.savez(name, X=X, names=IDS),
}


@pytest.mark.parametrize("name", DATA_SETS)
def test_data_in_any_form_is_matched(name):
    DATA_SETS[name](name)
    SHUFFLED.to_csv("y.csv", index=False)
    check(load(name, labels_file="y.csv", samples="columns" if name == "columns.csv" else None))


def test_numbers_identify_but_a_count_of_the_rows_does_not():
    order = SHUFFLED.index
    DATA.set_axis(pd.Index(order, name="id")).to_csv("X.csv")
    pd.DataFrame({"id": order * 1.0, "label": WORDS}).sort_values("id").to_csv("y.csv", index=False)
    check(load("X.csv", labels_file="y.csv"))
    DATA.set_axis(pd.Index(order, name="sample_id")).to_csv("renamed.csv")
    check(load("renamed.csv", labels_file="y.csv"))
    DATA.set_axis(pd.Index(order + 5, name="id")).to_csv("others.csv")
    with pytest.raises(ValueError, match="cannot be matched"):
        load("others.csv", labels_file="y.csv")
    pd.DataFrame({"label": WORDS}).to_csv("y.csv")
    check(load("X.csv", labels_file="y.csv"))


def test_one_hot_columns_are_matched():
    pd.get_dummies(SHUFFLED.set_index("id")["label"], dtype=int).to_csv("y.csv")
    with pytest.warns(UserWarning, match="one-hot"):
        assert_array_equal(load("X.csv", labels_file="y.csv").labels, np.arange(12) // 4)


def test_numbers_under_any_name_identify_if_the_data_has_them_too():
    DATA.assign(patient=np.arange(12) ** 2).to_csv("X.csv", index=False)
    pd.DataFrame({"kind": WORDS, "patient": np.arange(12) ** 2})[::-1].to_csv("y.csv", index=False)
    check(load("X.csv", labels_file="y.csv", ignore="patient"))


@pytest.mark.parametrize("suffix", [".png", ""])
def test_images_are_matched_by_their_names(suffix):
    Path("images").mkdir()
    for name in IDS:
        Image.new("L", (2, 2)).save(f"images/{name}.png")
    SHUFFLED.assign(id=SHUFFLED["id"] + suffix).to_csv("y.csv", index=False)
    assert_array_equal(load("images", labels_file="y.csv").labels, WORDS)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (SHUFFLED.replace("s03", "s99"), "a sample is not among them"),
        (SHUFFLED.replace("s03", "s04"), "some repeat"),
        (SHUFFLED.replace("dog", None), "label is missing"),
        (SHUFFLED[["label"]].assign(label=["NA", *"12312312312"]), "label is missing"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(labels, message):
    labels.to_csv("y.csv", index=False)
    with pytest.raises(ValueError, match=rf"y\.csv: .*{message}"):
        load("X.csv", labels_file="y.csv")


def test_data_without_identifiers_needs_consent_to_take_the_order_of_the_rows():
    np.save("X.npy", X)
    DATA.to_csv("X.csv", index=False)
    SHUFFLED.sort_index().to_csv("y.csv", index=False)
    for name in ("X.npy", "X.csv"):
        with pytest.raises(ValueError, match=r"the data has none.*ignore="):
            load(name, labels_file="y.csv")
        check(load(name, labels_file="y.csv", ignore="id"))
    with pytest.warns(UserWarning, match="ignore= does not apply"):
        load("X.npy", ignore="id")

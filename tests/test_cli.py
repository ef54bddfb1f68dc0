import csv
import sys

import numpy as np
import pytest
import scipy.io

import jaxlrr
from jaxlrr._cli import main
from tests.oracles import close, subspaces

X, TRUTH = subspaces(d=20, each=10, noise=0.02)


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with open("data.csv", "w", newline="", encoding="utf-8") as file:
        names = np.array(["=SUM(A1)", "é;@x", "plain"])[TRUTH]
        csv.writer(file).writerows([*row, name] for row, name in zip(X.T, names, strict=True))
    return tmp_path


def test_cluster_reports_and_writes(table, capsys):
    assert main(["cluster", "data.csv", "--out", "labels.csv", "--plot", "figure.png"]) == 0
    printed = capsys.readouterr().out
    for part in ("30 samples, 20 features, labels of 3 classes", "3 (estimated)", "gap", "0.00%"):
        assert part in printed
    with open("labels.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [int(row["label"]) for row in rows] == TRUTH.tolist()
    assert {row["true_label"] for row in rows} == {"'=SUM(A1)", "é;'@x", "plain"}
    assert (table / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv: No such file"),
        (["."], "hold an image"),
        (["data.csv", "-k", "99"], "k must be between 1 and 30"),
        (["data.csv", "-k", "3", "--lam", "1e-9"], "raise --lam above"),
        (["data.csv", "--labels", "nope"], "--labels 'nope' is not a column"),
        (["data.csv", "--plot", "nowhere/figure.png"], "folder does not exist"),
        (["data.csv", "--plot", "figure.xyz"], "must end in .png"),
        (["labels.csv"], "must be different files"),
    ],
)
def test_a_user_error_is_one_line_and_keeps_the_old_output(table, capsys, arguments, message):
    (table / "labels.csv").write_text("old")
    assert main(["cluster", *arguments, "--out", "labels.csv"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert (table / "labels.csv").read_text() == "old"
    assert sorted(path.name for path in table.iterdir()) == ["data.csv", "labels.csv"]


def test_a_bad_flag_is_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["cluster", "data.csv", "-k", "three"])
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_a_missing_extra_is_named_before_any_work(table, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["cluster", "data.csv", "--plot", "figure.png"]) == 1
    printed = capsys.readouterr()
    assert "jaxlrr[plot]" in printed.err
    assert not printed.out


def test_gaps_are_filled_and_saved_in_the_layout_of_the_table(table, capsys):
    holes = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    np.savetxt("holes.csv", holes.T, delimiter=",")
    command = ["cluster", "holes.csv", "-k", "3", "--lam", "9", "--corrected", "fixed.mat"]
    assert main(command) == 1
    assert "pass --allow-missing" in capsys.readouterr().err
    assert main([*command, "--allow-missing"]) == 0
    saved = scipy.io.loadmat("fixed.mat")
    close(saved["corrected"], X.T, 0.05)
    seen = ~np.isnan(holes.T)
    close((saved["corrected"] + saved["E"])[seen], X.T[seen], 1e-12)


def test_a_cube_is_scored_on_its_labelled_pixels_and_drawn_as_maps(table, capsys):
    classes = np.where(np.arange(30) % 3, TRUTH + 1, 0).reshape(5, 6)
    np.savez("cube.npz", scene=X.T.reshape(5, 6, 20), gt=classes)
    assert main(["cluster", "cube.npz", "-k", "3", "--plot", "m.svg", "--corrected", "c.npz"]) == 0
    printed = capsys.readouterr().out
    assert "3 classes, 10 unlabelled" in printed
    assert "0.00%" in printed
    assert "Clusters" in (table / "m.svg").read_text()
    with np.load("c.npz") as saved:
        close(saved["corrected"] + saved["E"], X.T.reshape(5, 6, 20), 1e-12)


def test_one_class_and_one_outlier_are_counted_in_the_singular(table, capsys):
    np.savez("cube.npz", scene=X.T.reshape(5, 6, 20), gt=(np.arange(30) == 7).reshape(5, 6) * 1)
    main(["outliers", "cube.npz"])
    assert "labels of 1 class and 1 outlier\n" in capsys.readouterr().out


def test_outliers_reports_and_writes(table, capsys):
    data, truth = subspaces(d=20, each=9, noise=0.02, outliers=3)
    np.savez("dirty.npz", X=data, y=truth)
    assert main(["outliers", "dirty.npz", "--out", "flags.csv"]) == 0
    assert "AUC       1.0000" in capsys.readouterr().out
    with open("flags.csv") as file:
        assert [row["label"] for row in csv.DictReader(file)] == ["0"] * 27 + ["-1"] * 3


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out.split() == ["jaxlrr", jaxlrr.__version__]

import csv
import errno
import os
import signal
import sys

import jax
import numpy as np
import pytest
import scipy.io
from PIL import Image

import jaxlrr
from jaxlrr._cli import commands, main, output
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


def refusal(arguments, capsys):
    """The one line of an error that came before any work."""
    assert main(["outliers", *arguments]) == 1
    printed = capsys.readouterr()
    assert not printed.out
    (line,) = printed.err.splitlines()
    return line


@pytest.mark.parametrize("plot", ["faces/a/3.png", "link.png", "twin.png", "elsewhere.png"])
def test_an_input_image_is_never_replaced(table, capsys, plot):
    (table / "faces/a").mkdir(parents=True)
    for name in ("faces/a/3.png", "elsewhere.png"):
        Image.new("L", (2, 2)).save(name)
    os.symlink("faces/a/3.png", "link.png")
    os.link("faces/a/3.png", "twin.png")
    os.symlink("../../elsewhere.png", "faces/a/4.png")
    before = (table / plot).read_bytes()
    assert "must be different files" in refusal(["faces", "--plot", plot], capsys)
    assert (table / plot).read_bytes() == before


def test_a_read_only_file_is_never_replaced(table, capsys):
    (table / "old.csv").write_text("old")
    (table / "old.csv").chmod(0o444)
    assert "old.csv: it is read-only" in refusal(["data.csv", "--out", "old.csv"], capsys)
    assert (table / "old.csv").read_text() == "old"


@pytest.mark.parametrize(
    "arguments", [["loop"], ["data.csv", "--out", "loop"], ["data.csv", "--out", "loop/a.csv"]]
)
def test_a_loop_of_links_is_named(table, capsys, arguments):
    os.symlink("loop", "loop")
    assert f"{arguments[-1]}: {os.strerror(errno.ELOOP)}" in refusal(arguments, capsys)


def test_the_columns_are_reported_and_no_scratch_file_waits_for_the_work(
    table, capsys, monkeypatch
):
    def stop(*_):
        assert sorted(os.listdir()) == ["data.csv", "named.csv"]
        raise KeyboardInterrupt

    monkeypatch.setattr(commands, "_compute", stop)
    (table / "named.csv").write_text("id,a,b,c,note,label\n1,1.5,2,3,odd,x\n2,2.5,3,4,odd,y\n")
    assert main(["cluster", "named.csv", "--ignore", "c", "--out", "labels.csv"]) == 130
    assert (
        "data: a, b; labels: label; identifiers: id; left out: c, note" in capsys.readouterr().out
    )
    assert main(["cluster", "data.csv"]) == 130
    assert "data: 0, 1, 2, ..., 19 (20 columns); labels: 20\n" in capsys.readouterr().out


def full_disk(scratch):
    raise OSError(errno.ENOSPC, "No space left on device", str(scratch))


@pytest.mark.parametrize(
    ("write", "error", "message"),
    [
        (full_disk, ValueError, r"^cannot write \S*second.csv: No space left on device$"),
        (lambda _: signal.raise_signal(signal.SIGTERM), SystemExit, "143"),
    ],
    ids=["full disk", "SIGTERM"],
)
def test_a_write_that_is_cut_short_leaves_everything_as_it_was(table, write, error, message):
    (table / "first.csv").write_text("old")
    handler = signal.getsignal(signal.SIGTERM)
    writers = {
        table / "first.csv": lambda path: path.write_text("new"),
        table / "second.csv": write,
    }
    with pytest.raises(error, match=message):
        output.write_all(writers)
    assert sorted(os.listdir()) == ["data.csv", "first.csv"]
    assert (table / "first.csv").read_text() == "old"
    assert signal.getsignal(signal.SIGTERM) == handler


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


def test_a_device_out_of_memory_is_one_line(table, capsys, monkeypatch):
    def exhausted(*arguments):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8 GB")

    monkeypatch.setattr(commands, "_compute", exhausted)
    assert main(["cluster", "data.csv"]) == 1
    assert capsys.readouterr().err == "jaxlrr: error: there is not enough memory for this data\n"

import numpy as np
import pytest

from jaxlrr.io import load

CLEAN = "a,b,label\n1.5,-2,x\n0.25,4e2,y\n3,5,x\n"
X = [[1.5, 0.25, 3], [-2, 400, 5]]


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "t.csv").write_bytes(text.encode(saved_as))
        return load(tmp_path / "t.csv", **options)

    return read


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings(read, encoding):
    assert read(CLEAN, encoding).X.tolist() == X


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("-", "\u2212"),
        "My data\n\n" + CLEAN,
        "a,b,label,remark\n1.5,-2,x,fine\n0.25,4e2,y,\n3,5,x,odd\n",
        "Results, December 2020,\n" + CLEAN,
        CLEAN.split("\n", 1)[1],
        ",a,b,label\n0,1.5,-2,x\n1,0.25,400,y\n2,3,5,x\n",
        '"a","b","label"\n"1",1.5,-2,"x"\n"2",0.25,400,"y"\n"3",3,5,"x"\n',
        "0,1,label\n" + CLEAN.split("\n", 1)[1],
    ],
)
def test_tables_as_people_save_them(read, text):
    data = read(text)
    assert data.X.tolist() == X
    assert data.labels.tolist() == ["x", "y", "x"]


def test_numeric_labels_by_name_by_option_or_not_at_all(read):
    assert read("Class,a\n7,1.5\n8,2\n").labels.tolist() == [7, 8]
    assert read("1.5,7\n2,8\n", labels=-1).labels.tolist() == [7, 8]
    assert read("1.5,7\n2,8\n").labels is None
    assert read("x,y\n1,7\n2,8\n").X.shape == (2, 2)
    assert read(CLEAN, labels=False).X.tolist() == X
    np.testing.assert_array_equal(
        read("1,2,3\n4,5,6\n", samples="columns").X, [[1, 2, 3], [4, 5, 6]]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("4e2", ""), r"row 3, column 2 \(b\): the value is missing"),
        (CLEAN.replace("4e2", "NaN"), r"row 3, column 2 \(b\): the value is missing"),
        (CLEAN.replace("4e2", "oops"), r"row 3, column 2 \(b\): the value 'oops' is not a number"),
        (CLEAN.replace("4e2", "1e999"), "row 3, column 2.*not a finite number"),
        (CLEAN.replace("y", ""), "row 3, column 3.*label is missing"),
        ("1,oops,3\n4,5,6\n7,8,9\n", "row 1, column 2"),
        (CLEAN[:-4], "row 4, column 2"),
        (CLEAN + "1,2,x,9\n", "row 5 has 4 cells"),
        (CLEAN + '1,2,"x', "truncated"),
        ('a,b\n"1,234",2\n5,6\n', "decimals or thousands"),
        ("a;b\n1,5;2.5\n1,5;3,5\n", "row 2, column 2.*decimal mark ','"),
        ("a,name,kind\n1,p,x\n2,q,y\n", "'name', 'kind'.*labels="),
        ("0,1,2\n4,5,6\n", "header=True or header=False"),
        ("a,b\n1,2 kg\n3,4 kg\n", "row 2, column 2.*'2 kg' is not a number"),
        ("a,b\n", "no rows of data"),
        ("", "empty"),
    ],
)
def test_the_cause_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_code_page_is_asked_for_and_not_guessed(read):
    text = CLEAN.replace("y", "é")
    with pytest.raises(ValueError, match=r"line 3 is not UTF-8.*encoding="):
        read(text, "cp1252")
    assert read(text, "cp1252", encoding="cp1252").labels[1] == "é"


@pytest.mark.parametrize("mark", "#%")
def test_a_sample_that_begins_like_a_comment_is_reported(read, mark):
    body = "b,0.25,400\nc,3,5\nd,1,7\n"
    with pytest.warns(UserWarning, match="line 1 looks like a sample"):
        read(f"{mark}a,1.5,-2\n{body}", labels=False, ignore=0)
    assert read(f'"{mark}a",1.5,-2\n{body}', labels=False, ignore=0).X[:, 0].tolist() == [1.5, -2]
    assert read(f"{mark} made in 2020\n{body}", labels=False, ignore=0).X.shape == (2, 3)

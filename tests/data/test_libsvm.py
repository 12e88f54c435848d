import bz2
import gzip
import lzma

import numpy as np
import pytest

from jaxprox.data import load_libsvm

TEXT = "# données\n+1 1:0.5 3:-2e1\n\n-1 2:3 # a remark\n  \n1\t3:1 \n"


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        X, y = load_libsvm(tmp_path / "data", **options)
        return X.toarray(), y

    return load


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_every_way_of_saving_gives_the_same_data(load, compress, encoding):
    for newline in ("\n", "\r\n", "\r"):
        X, y = load(compress(TEXT.replace("\n", newline).encode(encoding)))
        np.testing.assert_array_equal(X, [[0.5, 0, -20], [0, 3, 0], [0, 0, 1]])
        np.testing.assert_array_equal(y, [1, -1, 1])


def test_a_test_file_gets_the_columns_of_its_training_file(load):
    np.testing.assert_array_equal(load("1 2:5\n", n_features=3)[0], [[0, 5, 0]])
    np.testing.assert_array_equal(load("1 0:4\n1 2:5\n")[0], [[4, 0, 0], [0, 0, 5]])
    np.testing.assert_array_equal(load("1 2:5\n", zero_based=True)[0], [[0, 0, 5]])
    with pytest.raises(ValueError, match="has 4 features, but `n_features` is 3"):
        load("1 4:5\n", n_features=3)


@pytest.mark.parametrize(
    "line",
    [
        "yes 1:1",
        "1 1",
        "1 1:",
        "1 1:1,5",
        "1 2:1 1:1",
        "1 1:1 1:2",
        "1 -1:1",
        "1 1:nan",
        "inf 1:1",
        "1,2 1:1",
        "1 99999999999:1",
        "1 1:1\0",
    ],
)
def test_a_malformed_line_is_reported_by_number(load, line):
    for before, after in [(0, 3), (5, 0), (40, 17)]:
        with pytest.raises(ValueError, match=f"line {6 * before + 1}: cannot read"):
            load(
                (TEXT * before + line + "\n" + TEXT * after + "later junk" * bool(after)).replace(
                    "\n", "\r\n"
                )
            )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# nothing\n", "no examples"),
        ("1\n2\n", "no features"),
        (TEXT.encode("utf-16")[:-1], "Save it as UTF-8"),
        *[
            (compress(TEXT.encode())[:-9], "damaged")
            for compress in (gzip.compress, bz2.compress, lzma.compress)
        ],
    ],
    ids=range(6),
)
def test_an_unusable_file_is_explained(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)

import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pytest

from jaxprox.data import _libsvm, load_libsvm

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


def peak_memory(function, *arguments):
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("unit", [b"\n", b"#", b"1 1:1\n"], ids=["blank", "comment", "rows"])
def test_a_small_archive_of_300_megabytes_is_refused_early(load, unit):
    def refused(content):
        with pytest.raises(ValueError, match="limit of 1,000 times"):
            load(content)

    dense = bz2.compress(unit * (10**6 // len(unit))) * 300 if len(unit) == 1 else None
    nested = gzip.compress(lzma.compress(unit * (10**6 // len(unit)), preset=0) * 300)
    for content in filter(None, (dense, nested)):
        assert peak_memory(refused, content) < 40e6


def test_the_limits_are_stated(load, tmp_path, monkeypatch):
    (tmp_path / "wide").write_text("1 2147483647:1\n")
    assert load_libsvm(tmp_path / "wide")[0].shape == (1, 2**31 - 1)
    with pytest.raises(ValueError, match=r"line 2: .* limit of 2,147,483,647"):
        load("1 1:1\n1 2147483648:1\n")
    monkeypatch.setattr(_libsvm, "_MAX_BYTES", 600)
    for compress in (bytes, gzip.compress):
        assert len(load(compress(b"1 1:1\n" * 100))[1]) == 100
        with pytest.raises(ValueError, match=r"limit of .* GiB"):
            load(compress(b"1 1:1\n" * 101))


@pytest.mark.parametrize(
    "before",
    [b"\n" * 300_000, b"1\n" * 20_000, b"1 1:1 #" + b"x" * 300_000 + b"\n"],
    ids=["blank", "rows", "long"],
)
@pytest.mark.parametrize("bad", [b"?", b"?" * 300_000], ids=["short", "long"])
def test_finding_a_bad_line_parses_the_text_a_few_times(load, monkeypatch, before, bad):
    sizes, parse = [], _libsvm._parse
    monkeypatch.setattr(_libsvm, "_parse", lambda text, **k: sizes.append(len(text)) or parse(text, **k))
    with pytest.raises(ValueError, match=f"line {len(before.splitlines()) + 1}: cannot read '[?]"):
        load(before + bad + b"\n" + before)
    assert sum(sizes) <= 4 * sizes[0]

import numpy as np
import pytest

from tomomotion.io import FileError, read_geometry

DEGREES = [-10.5, 0.25, 20.0]


def angles_in(tmp_path, content):
    (tmp_path / "a.tlt").write_bytes(content if isinstance(content, bytes) else content.encode())
    x, y, _ = read_geometry(tmp_path / "a.tlt", shape=4).det_u.flip(1).numpy().T
    return np.degrees(np.arctan2(y, x))


@pytest.mark.parametrize(
    "content",
    [
        "-10.5\n0.25\n20",
        "-10,5\r\n0,25\r\n20\r\n\r\n",
        "−10.5\r+.25\r2e1\r\x1a",
        "-10.5, 0.25, 20\n",
        "# tilt in °\n-10.5 # first\n\n0.25\n20\n".encode("cp1252"),
        "-10.5\n0.25\n20\n".encode("utf-8-sig"),
        "-10.5\n0.25\n20\n".encode("utf-16"),
        "-10.5\n0.25\n20\n".encode("utf-16-be"),
        "1:\t-010.500\n2:\t000.250\n3:\t020.000\n",
        'Scan 7\n"Time";"Angle (deg)"\n3;-10,5\n5;0,25\n9;20\n',
        "time,angle,\ns,deg,\n3,-10.5,\n5,0.25,\n9,20,\n",
        "angle,time\n-10.5,3\n0.25,5\n20,9\n",
        "Projections\tFrames\n2\t1\nProjection\tAngle(deg)\tTime(s)\n1\t-10.5\t3\n2\t.25\t5\n3\t20\t9",
    ],
    ids=repr,
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    assert np.allclose(angles_in(tmp_path, content), DEGREES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no numbers"),
        ("1\nn/a\n3\n", "Line 2"),
        ("n/a 1 2 3\n4 5 6 7\n", "line 1"),
        ("1\n#DIV/0!\n3\n", "Line 2"),
        ("1\n2\nangle\n3\n", "Line 3"),
        ("1\nnan\n3\n", "line 2"),
        ("1\n2 3\n4\n", "Line 2"),
        ("1 5\n7 3\n", "title the right one"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        angles_in(tmp_path, content)


def test_a_huge_text_file_is_refused_unread(tmp_path):
    with (tmp_path / "a.xtekct").open("wb") as file:
        file.truncate(1 << 27)
    with pytest.raises(FileError, match="over 64 MiB"):
        read_geometry(tmp_path / "a.xtekct")

import numpy as np
import pytest


@pytest.fixture
def fcs_bytes():
    """Build an FCS data set by hand, so that any part of it can be wrong. A keyword of None is left out."""

    def build(rows, names=None, keywords=None, *, data=None, extra=b"", header=None, text=None, gap=b""):
        rows = np.asarray(rows)
        names = names or [f"FL{number + 1}-A" for number in range(rows.shape[1])]
        data = rows.astype("<f4").tobytes() if data is None else data
        words = {"$BYTEORD": "1,2,3,4", "$DATATYPE": "F", "$MODE": "L", "$PAR": len(names), "$TOT": len(rows)}
        for n, name in enumerate(names, 1):
            words |= {f"$P{n}N": name, f"$P{n}B": 32, f"$P{n}E": "0,0", f"$P{n}R": 262144}

        def segment(begin, end):
            pairs = {"$BEGINDATA": f"{begin:08}", "$ENDDATA": f"{end:08}"} | words | (keywords or {})
            cells = [str(cell) for pair in pairs.items() if pair[1] is not None for cell in pair]
            return b"/" + extra + "".join(cell.replace("/", "//") + "/" for cell in cells).encode()

        text_end = 57 + len(segment(0, 0))
        span = (text_end + 1 + len(gap), text_end + len(gap) + len(data))
        offsets = (58, text_end, *(header(*span) if header else span), 0, 0)
        head = "FCS3.1    " + "".join(f"{offset:>8}" for offset in offsets)
        return head.encode() + segment(*(text(*span) if text else span)) + gap + data

    return build


@pytest.fixture
def save(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def fcs_file(fcs_bytes, save):
    def write(*args, name="tube.fcs", tail=b"", **options):
        return save(fcs_bytes(*args, **options) + tail, name)

    return write


@pytest.fixture
def stained():
    """Linear events with a negative and a positive population in each channel."""

    def draw(width=2, spread=100, seed=0, size=400):
        rng = np.random.default_rng(seed)
        bright = (rng.random((size, width)) < 0.3) * rng.lognormal(10, 0.4, (size, width))
        return (rng.normal(0, spread, (size, width)) + bright).astype(np.float32)

    return draw

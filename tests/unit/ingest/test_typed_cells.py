"""A log gives the same rows, lines and findings whether its numbers are parsed with types or as text."""

import datetime as dt

import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from kilnledger.pipelines.ingest.cleaning import log_fast_path
from kilnledger.pipelines.ingest.parsers import timestamp_parser
from kilnledger.pipelines.ingest.readers import delimited
from support.plant import join_lines
from support.reading import IngestedFiles

HEADER = ["timestamp", "flare_id", "temperature_c", "flow_nm3_h", "ch4_pct"]
CELLS = ["", " ", "Bad", "NaN", "inf", "-9999", "-9999.0", "65535", "1e30", "2500", "-1", "-0", "+7", " 7.5", "7.5 "]
CELLS += [
    "1.436",
    "1,436",
    " 1.436",
    "7,5",
    "7.5",
    ".5",
    "5.",
    "1 436",
    "#N/A",
    '"7.5"',
    '7"',
    "5%",
    "٣",
    "0x10",
    "1_0",
]
CELLS += ["2021-10-31 25:00:00", "2021-02-30 00:00:00", "31/10/2021 02:30:00", "2021-10-31 02:30:00", "F2", "f-1"]
LINES = [[], ["", "", "", "", ""], HEADER, HEADER[::-1], ["Logger restarted"], ["Total", "", "1", "2", "3"]]


@st.composite
def draw_log(draw):
    separator, mark, pattern = draw(
        st.sampled_from(
            [(",", ".", "%Y-%m-%d %H:%M:%S"), (";", ",", "%d/%m/%Y %H:%M:%S"), ("\t", ",", "%d.%m.%Y %H:%M")]
        )
    )
    start, flow = dt.datetime(2021, 10, 31), draw(st.sampled_from(["{}", "{}.25", "{}.125"]))
    rows = [
        [
            f"{start + dt.timedelta(minutes=10 * n):{pattern}}",
            "F1",
            *(number.replace(".", mark) for number in (f"{800 + n}.5", flow.format(400 + n), f"5.{n}")),
        ]
        for n in range(24)
    ][:: draw(st.sampled_from([1, -1]))]
    indexes = st.integers(0, len(rows) - 1)
    for index, column, cell in draw(
        st.lists(st.tuples(indexes, st.integers(0, 5), st.sampled_from(CELLS)), max_size=3)
    ):
        rows[index][column : column + 1] = [cell]
    for index, row in draw(st.lists(st.tuples(indexes, st.sampled_from(LINES)), max_size=1)):
        rows.insert(index, row)
    text = join_lines(*(separator.join(row) for row in (HEADER, *rows)))
    return text[: len(text) - draw(st.sampled_from([0, 0, 0, 1, 2, 9]))]


def read_log(directory, text):
    read = IngestedFiles(directory, {"flare.csv": text}, zone="Europe/Paris")
    return read.rows("flare", "*"), read.findings, read.reports, read.ingester.logs


def read_typed_and_untyped(directory, text, chunk_bytes):
    """Return the results with and without the fast paths, and for each chunk whether it was typed."""
    typed_chunks, read = [], log_fast_path.try_parse_chunk

    def record_typed_read(*arguments):
        typed_chunks.append(read(*arguments))
        return typed_chunks[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "CHUNK_BYTES", chunk_bytes)
        patch.setattr(log_fast_path, "try_parse_chunk", record_typed_read)
        typed_result = read_log(directory, text)
        patch.setattr(log_fast_path, "try_parse_chunk", lambda *_: None)
        patch.setattr(timestamp_parser, "_parse_fixed_width", lambda *_: None)
        return typed_result, read_log(directory, text), [block is not None for block in typed_chunks]


@pytest.mark.parametrize("examples", [10, pytest.param(50, marks=pytest.mark.system)])
def test_typed_parser_on_random_log_matches_text_parser(tmp_path, examples):
    @settings(max_examples=examples)
    @given(text=draw_log(), chunk_bytes=st.sampled_from([2**20, 500]))
    def check_example(text, chunk_bytes):
        typed_result, text_result, typed_chunks = read_typed_and_untyped(tmp_path, text, chunk_bytes)
        event(f"typed chunks: {sorted(set(typed_chunks))}")
        assert typed_result == text_result

    check_example()


@pytest.mark.parametrize("irregular_cell", ["Bad", "1.436"])
def test_typed_parser_with_irregular_cell_falls_back_for_that_chunk_only(tmp_path, irregular_cell):
    rows = [f"14.03.2021 10:{minute:02};{irregular_cell if minute == 25 else '812,5'}" for minute in range(50)]
    typed_result, text_result, typed_chunks = read_typed_and_untyped(
        tmp_path, join_lines("timestamp;temperature_c", *rows), 400
    )
    assert typed_chunks == [True, False, True]
    assert typed_result == text_result
    assert [row[2] for row in typed_result[0][24:27]] == [812.5, None if irregular_cell == "Bad" else 1436, 812.5]

"""The same rows, in random combinations of forms, give the same result or a refusal that names its remedy."""

import csv
import datetime as dt
import gzip
import io

import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from support.reading import IngestedFiles, build_zip

DATE_FORMATS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d", "%m/%d/%y %I:%M %p"]
NUMBER_SEPARATORS = [("", "."), ("", ","), (",", "."), (".", ","), (" ", ",")]
HEADERS = [
    (["date", "ticket", "wet_mass_t"], 1000),
    (["DATE", " Ticket", "Wet mass (kg)"], 1),
    (["Data", "Tíquete", "Peso líquido (t)"], 1000),
    (["Tanggal", "No. Tiket", "Berat bersih [kg]"], 1),
]
weighings = st.lists(
    st.tuples(st.dates(dt.date(2021, 1, 1), dt.date(2021, 12, 31)), st.integers(100, 400_000).map(lambda n: n * 10)),
    min_size=1,
    max_size=8,
)


@st.composite
def draw_export(draw, rows):
    def draw_choice(*choices):
        return draw(st.sampled_from(choices))

    (header, divisor), date, (group, decimal) = (
        draw_choice(*HEADERS),
        draw_choice(*DATE_FORMATS),
        draw_choice(*NUMBER_SEPARATORS),
    )
    decimal_places = draw_choice(2, 3) if divisor > 1 else draw_choice(0, 1)

    def format_mass(kg):
        return f"{kg / divisor:,.{decimal_places}f}".translate({ord(","): group, ord("."): decimal})

    body = [[day.strftime(date), f"T{n}", format_mass(kg)] for n, (day, kg) in enumerate(rows)][:: draw_choice(1, -1)]
    body.insert(draw(st.integers(0, len(body))), draw_choice([], ["", "", ""], header))
    total = draw_choice([], [["Total", "", format_mass(sum(kg for _, kg in rows))]])
    order = draw(st.permutations(range(3)))
    table = [[row[n] for n in order] if row else row for row in (header, *body, *total)]
    text = io.StringIO()
    # Between commas a lone point is decimal, as the manual says, so points that mark thousands go with no commas.
    separators = ";\t|" if (group, decimal_places) == (".", 0) else ",;\t|"
    dialect = {
        "delimiter": draw_choice(*separators),
        "lineterminator": draw_choice("\n", "\r\n", "\r"),
        "quoting": draw_choice(0, 1),
    }
    csv.writer(text, **dialect).writerows([*draw_choice([], [["Weighbridge report"], []]), *table])
    content = text.getvalue().encode(draw_choice("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    name = "raw_material.csv"
    return draw_choice(
        {name: content}, {f"{name}.gz": gzip.compress(content, mtime=0)}, {"all.zip": build_zip({name: content})}
    )


@pytest.mark.parametrize("examples", [25, pytest.param(200, marks=pytest.mark.system)])
def test_export_in_random_format_is_read_correctly_or_refused(tmp_path, examples):
    @settings(max_examples=examples)
    @given(rows=weighings, data=st.data())
    def check_example(rows, data):
        assert_read_or_refused(IngestedFiles(tmp_path, data.draw(draw_export(rows))), rows)

    check_example()


def assert_read_or_refused(read, rows):
    event("refused" if read.blocks else "read")
    if read.blocks:
        remedies = {"decimal_ambiguous": "decimal =", "date_order_ambiguous": "date_order"}
        assert all(remedies[code] in message for code, message in read.blocks.items())
    else:
        assert sorted(read.weighings) == sorted((day, kg / 1000) for day, kg in rows)

"""How a Forecaster finds each entity's row of static features, in a table or a file."""

import numpy as np
import pandas as pd
import pytest

from dataflow_core import DataFlowError
from dataflow_core.nodes.forecasting.inputs.static import parse_static, read_static

KINDS = ["mall", "street", "kiosk"]


def read(static, entities=(1, 2, 3)):
    return read_static(parse_static(static), entities)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    "build",
    [
        lambda ids: dict(zip(ids, KINDS, strict=True)),
        lambda ids: {id: {"kind": kind} for id, kind in zip(ids, KINDS, strict=True)},
        lambda ids: pd.Series(KINDS, ids),
        lambda ids: pd.DataFrame({"floors": [2, 1, 1], "kind": KINDS}, ids),
        lambda ids: pd.DataFrame({"id": ids, "kind": KINDS}, [2, 0, 1]),
        lambda ids: pd.DataFrame({"id": ids, "kind": KINDS}).set_index("id", drop=False),
        lambda ids: pd.DataFrame({"id": [*ids, np.nan], "kind": [*KINDS, "?"]}),
        lambda ids: pd.DataFrame({"area": [*ids[::-1], 1], "id": [*ids, 9], "kind": [*KINDS, "?"]}),
    ],
)
def test_numbered_entities_get_their_own_rows(build, first):
    ids = range(first, first + 3)
    assert read(build(ids), tuple(ids)).loc[map(str, ids)].iloc[:, -1].tolist() == KINDS


def test_row_numbers_are_not_taken_for_entities():
    with pytest.raises(DataFlowError, match="names an entity"):
        read(pd.DataFrame({"id": ["S1", "S2", "S3", "S4"], "x": 0.5}))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("id,size,kind\n1,1200.5,mall\n2,NA,street\n3,7,kiosk\n", "utf-16"),
        ("Stores\n\nid;size;kind;\n1 ;1.200,5;mall ;\n;;;\n2;-;street;\n3;7;kiosk;\n", "utf-8-sig"),
        ("id;size;kind\n1.0;1 200,5;mall\n2.0;#DIV/0!;street\n3.0;7;kiosk\n", "utf-8"),
        ('sep=,\nid,size,kind\n1,"1,200.5",mall\n2,,street\n3,7,kiosk\n,,\n,,\n', "utf-8"),
    ],
)
def test_a_file_is_read_as_a_spreadsheet_saves_it(text, encoding, tmp_path):
    (tmp_path / "stores.csv").write_text(text, encoding)
    expected = pd.DataFrame({"size": [1200.5, np.nan, 7], "kind": KINDS}, ["1", "2", "3"])
    pd.testing.assert_frame_equal(read(tmp_path / "stores.csv"), expected, check_dtype=False)

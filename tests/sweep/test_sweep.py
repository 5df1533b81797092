from math import inf

import numpy as np
import polars as pl
import pytest

import bdq
from bdq.sweep import grid

AXES = {"arrival_rate": [1, 5, 40], "service_time": 2, "patience": [inf, 3], "max_wait_probability": [0.1, 0.5]}


def test_a_dataset_is_the_model_broadcast_over_its_axes(monkeypatch):
    monkeypatch.setattr(grid, "CHUNK", 5)
    dataset = bdq.sweep(**AXES)
    rate, patience, target = np.ix_(AXES["arrival_rate"], AXES["patience"], AXES["max_wait_probability"])
    direct = bdq.staff(arrival_rate=rate, service_time=2, patience=patience, max_wait_probability=target)
    assert dataset.servers.dims == ("arrival_rate", "patience", "max_wait_probability")
    assert dataset.service_time == 2
    for name, values in direct.to_dict().items():
        np.testing.assert_allclose(dataset[name], values, rtol=1e-3 if name == "error_bound" else 1e-12)


def test_rows_go_together_and_carry_their_labels():
    rows = pl.DataFrame({"site": ["north", "south"], "calls": [100, 425], "aht": [180, 600]})
    dataset = bdq.sweep(rows=rows, interval=1800, servers=[14, 149], answer_within=20)
    assert dataset.service_level.dims == ("row", "servers")
    assert list(dataset.site) == ["north", "south"]
    assert dataset.service_level[0, 0] == pytest.approx(0.8883500191794669)


def test_a_model_that_returns_an_array_and_a_grid_of_one():
    assert bdq.sweep(bdq.erlang_b, servers=1, load=[1, 3]).blocking_probability.values == pytest.approx([0.5, 0.75])
    assert bdq.sweep("erlang_c", servers=1, load=0.25).wait_probability == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("name", "read"), [("a.parquet", pl.read_parquet), ("a.csv", pl.read_csv), ("a.xlsx", pl.read_excel)]
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_file_holds_the_datasets_lines(tmp_path, name, read):
    table = read(bdq.sweep(**AXES, output=tmp_path / name))
    assert table["servers"].to_list() == list(bdq.sweep(**AXES).servers.values.ravel())
    assert table["arrival_rate"].to_list() == [1] * 4 + [5] * 4 + [40] * 4
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrival_rate": [1, -1]}, "arrival_rate .* index 1"),
        ({"arrival_rate": []}, "arrival_rate is empty"),
        ({"arrival_rate": [[1]]}, "flat list"),
        ({"patients": 3}, "patients"),
        ({"calls": 3}, "calls and interval"),
        ({"model": "guess"}, "the models are"),
        ({"arrival_rate": range(10**4), "service_time": range(10**4)}, "too many for memory"),
    ],
)
def test_bad_grids_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        bdq.sweep(**AXES | change)

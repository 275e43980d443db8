"""A stored result runs again to its own bits, and is resumed only while it holds."""

import json

import pytest

from tests.site import MODEL, at, command

LEARNED = """
    class Far(Node):
        def fit(self, x):
            self.window = 100

        def predict(self, x):
            return x.shift(99)

    dag.add("far", Far(), "own")
    dag.add("model", nodes.Model(Ridge(), 2, target="x"), "far", "data")
"""


def test_a_sweep_that_shared_a_warm_up_runs_again_to_the_same_bits(site):
    below = 'dag.add("mean", nodes.RollingMean(config["below"]), "own")\n'
    site.write_code("return x.rolling(3).std()", below + MODEL.replace('"own"', '"mean"'))
    site.path.write_text(site.path.read_text().replace("dag:", "dag:\n  below: 2"))
    out = site.folder / "out"
    assert site.command("sweep", "--grid", "dag.below=[2, 9]", "--out", out).code == 0
    file = out / "000/result.json"
    record = json.loads(file.read_text())
    assert (record["format"], record["aligned"]) == (2, ["own"])
    assert command("backtest", file.parent, "--json").json["same_bits"]
    file.write_text(json.dumps(record | {"aligned": []}))
    assert not command("backtest", file.parent, "--json").json["same_bits"]


def test_a_sweep_runs_again_after_an_edit_to_a_row_that_only_a_learned_window_reaches(site):
    site.write_code(rest=LEARNED)

    def resumed():
        options = "--start", "2024-01-06", "--out", site.folder / "out", "--json"
        done = site.command("sweep", "--grid", "dag.smooth.window=[2, 3]", *options)
        return {place["resumed"] for place in done.json["leaderboard"]}

    assert (resumed(), resumed()) == ({False}, {True})
    site.rows.loc[at(site.rows, "2024-01-03", "a"), "x"] = 1.0
    site.write_data()
    assert resumed() == {False}


@pytest.mark.parametrize(
    ("declared", "rest", "can_resume"),
    [
        ("", MODEL, False),
        ("depends_on=SIDE, ", MODEL, True),
        (None, MODEL.replace("Ridge()", "Ridge(np.loadtxt(SIDE).item())"), True),
    ],
    ids=["a node reads it", "a node declares it", "the builder reads it"],
)
def test_a_sweep_runs_again_after_an_edit_to_a_side_file(site, declared, rest, can_resume):
    site.write_code("return x" if declared is None else "return x ** np.loadtxt(SIDE)", rest)
    side, code = site.folder / "side.txt", site.folder / "pipeline.py"
    text = code.read_text().replace("@node(", f"@node({declared or ''}")
    code.write_text(f"SIDE = {str(side)!r}\n{text}")

    def sweep(value, out="out"):
        side.write_text(value)
        options = "--grid", "dag.smooth.window=[2, 3]", "--out", site.folder / out, "--json"
        best = site.command("sweep", *options).json["leaderboard"][0]
        return best["resumed"], best["metrics"]["mae"]

    _, first = sweep("1")
    assert sweep("1") == (can_resume, first)
    resumed, edited = sweep("2")
    assert (resumed, edited != first) == (False, True)

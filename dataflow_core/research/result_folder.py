"""Store a backtest's result as a folder, from which it can be run again.

`result.json` is written last. It has the format's version, the config and the code, the options
with the moment and the interval pinned, the metrics and a digest of the predictions. Beside it
stand `config.yaml`, `report.html`, `predictions/N.parquet`, each fold's state in `folds/N.zip`, and
the table of forecasts in `forecasts.parquet` and `forecasts.csv`, unless it is very long.
"""

from __future__ import annotations

import json
import logging
import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa
import xxhash
from pyarrow import parquet

from dataflow_core.definition import spec
from dataflow_core.definition.code import Code, locate_builder
from dataflow_core.definition.definition import Definition
from dataflow_core.definition.yaml_text import dump_yaml
from dataflow_core.engine.cache.identity import environment_digest, identify
from dataflow_core.engine.serialization.state_file import dump_state
from dataflow_core.errors import DataFlowError, require_known_format
from dataflow_core.graph.data.alignment import labels_of
from dataflow_core.graph.data.block import Block, entity_count
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.research.designs import Validation
from dataflow_core.research.experiment import Experiment
from dataflow_core.research.result import (
    Backtest,
    fold_results,
    forecast_scores,
    output_blocks,
    ranking_facts,
    render_report,
)
from dataflow_core.research.setup import BacktestSetup
from dataflow_core.scoring.forecast_table import table_to_parquet
from dataflow_core.scoring.ranking import RankingFacts
from dataflow_core.sources.sinks.long_rows import block_to_arrow
from dataflow_core.spreadsheets import csv_text
from dataflow_core.storage import Location
from dataflow_core.timeline.moments import timestamp
from dataflow_core.verify.contract.report import CheckReport, report_from_json, report_to_json

FORMAT = 2
RESULT_FILE = "result.json"
# A longer table of forecasts would cost more than the backtest. `--forecasts` writes any.
_MOST_CSV_ROWS, _MOST_PARQUET_ROWS = 200_000, 10_000_000
_log = logging.getLogger(__name__)


class _CodeRecord(TypedDict):
    module: str
    function: str


class ResultRecord(TypedDict):
    """The content of `result.json`.

    Attributes:
        key: The `run_key`, by which a sweep resumes.
        system: The path of the system's file. `system_from_here` serves if both have moved.
        changes: The overrides of the system's config.
        pinned: The options with which it runs again: start, end, as_of and mode.
        aligned: The nodes whose warm-up a sweep rounded up. In format 1, which lacks the key,
            that was so for all of the user's nodes, and it is read as None.
        validating: It was tested on the validation part of a `TrainValidateTest`.
        check: What `check` found, as `dataflow check --json` prints it. It is None if that did not
            run, and where the key is absent, as in format 1.
        ranking: The `RankingFacts` of each forecast. The key is absent in format 1.
        outputs: The stream in each file under `predictions/`.
        files: The system's code, by path.
    """

    format: int
    key: str
    system: str
    system_from_here: str
    changes: dict[str, Any]
    pinned: dict[str, str]
    aligned: list[str] | None
    validating: bool
    metrics: dict[str, float | None]
    check: dict[str, Any] | None
    ranking: list[dict[str, Any]]
    outputs: list[str]
    digest: str
    code: _CodeRecord
    files: dict[str, str]


def run_key(experiment: Experiment) -> str:
    """Digest all that decides a result, so that a stored one with this key still holds.

    It is empty if a node cannot be cached: nobody can then tell whether a result still holds.
    """
    definition = experiment.setup.definition
    assert definition is not None
    steps = [step for step in experiment.plan.steps if not step.is_source]
    identities = identify(steps)
    for id, identity in identities.items():
        if identity.unsound:
            _log.info("This result cannot be resumed. Node %r: %s.", id, identity.unsound)
            return ""
    # The builder may have read a file or the environment, which shows only in the nodes.
    graph = [(step.id, step.inputs, step.input_names, identities[step.id]) for step in steps]
    section = definition.spec.backtest.model_dump(exclude={"search"})
    content = {**definition.content, "backtest": section}
    given, data = experiment.setup.given, experiment.data_fingerprint()
    parts = [content, definition.code_fingerprint, given, data, graph]
    return fingerprint([parts, experiment.folds, environment_digest()])


def digest_predictions(result: Backtest) -> str:
    """Digest a backtest's predictions in a way that a later release can repeat."""
    digest = xxhash.xxh3_128()
    for name, block in output_blocks(result).items():
        digest.update(json.dumps([name, block.entities, list(block.fields)]).encode())
        for array in (labels_of(block), *block.fields.values()):
            is_text = array.dtype == object
            plain = np.where(array == array, array, np.nan) if array.dtype == np.float64 else array
            digest.update(json.dumps(array.tolist()).encode() if is_text else plain.tobytes())
    return digest.hexdigest()


def write_result(folder: Path, experiment: Experiment, result: Backtest, key: str) -> None:
    """Store a system's backtest in a folder, in place of any result that is there."""
    definition = experiment.setup.definition
    assert definition is not None
    files = {"report.html": render_report(result)}
    for number, block in enumerate(output_blocks(result).values()):
        files[f"predictions/{number}.parquet"] = _to_parquet(block)
    rows = sum(
        len(scores.forecast.horizons) * len(pairing.bars) * entity_count(pairing.issued.entities)
        for scores in forecast_scores(result)
        for pairing in scores.pairings
    )
    if 0 < rows <= _MOST_PARQUET_ROWS:
        table = result.forecasts()
        files["forecasts.parquet"] = table_to_parquet(table)
        if len(table) <= _MOST_CSV_ROWS:
            files["forecasts.csv"] = csv_text(table).encode()
    for number, fold in enumerate(fold_results(result)):
        # A state file records the nodes above those that learn, too.
        learned = [step.streams[0] for step in fold.graph.stateful_steps() if step.is_fitted]
        fitted = fold.graph.subgraph(fold.graph.upstream(learned))
        files[f"folds/{number}.zip"] = dump_state(fitted, definition.spec.production.pickle_state)
    files["config.yaml"] = dump_yaml(definition.content).encode()
    record = _make_record(folder, definition, experiment, result, key)
    files[RESULT_FILE] = json.dumps(record, indent=1).encode()
    try:
        patterns = "folds/*.zip", "predictions/*.parquet", "forecasts.parquet", "forecasts.csv"
        stale = [file for pattern in patterns for file in folder.glob(pattern)]
        for file in (folder / RESULT_FILE, *stale):
            file.unlink(missing_ok=True)
        for name, content in files.items():
            Location(str(folder / name)).write(content)
    except OSError as error:
        raise DataFlowError(f"Cannot write in {folder}: {error.strerror or error}.") from error


def _to_parquet(block: Block) -> bytes:
    """Return a block as a long table. A field named like a key column gets an underscore."""
    fields = {f"{f}_" if f in ("time", "entity") else f: a for f, a in block.fields.items()}
    content = pa.BufferOutputStream()
    parquet.write_table(block_to_arrow(block.with_fields(fields)), content)
    return bytes(content.getvalue())


def _make_record(
    folder: Path, definition: Definition, experiment: Experiment, result: Backtest, key: str
) -> ResultRecord:
    grid, bars = experiment.grid, experiment.bars
    times = {
        "start": grid.label(bars.start),
        "end": grid.label(bars.stop),
        "as_of": experiment.as_of,
    }
    pinned = {name: timestamp(time).isoformat() for name, time in times.items()}
    return {
        "format": FORMAT,
        "key": key,
        "system": str(definition.path),
        "system_from_here": os.path.relpath(definition.path, folder.absolute()),
        "changes": dict(experiment.setup.changes),
        "pinned": pinned | {"mode": experiment.mode},
        "aligned": sorted(experiment.aligned),
        "validating": isinstance(experiment.setup.design, Validation),
        "metrics": metrics_for_json(result.metrics),
        "check": None if result.check is None else report_to_json(result.check),
        "ranking": [asdict(facts) for facts in ranking_facts(result)],
        "outputs": list(output_blocks(result)),
        "digest": digest_predictions(result),
        "code": {"module": definition.code.module, "function": definition.code.function},
        "files": dict(definition.code.files),
    }


def metrics_for_json(metrics: dict[str, float]) -> dict[str, float | None]:
    """Return the metrics with None for each that is not finite, which strict JSON cannot hold."""
    return {name: value if math.isfinite(value) else None for name, value in metrics.items()}


@dataclass(frozen=True)
class StoredResult:
    """A result's folder, opened."""

    folder: Path
    record: ResultRecord

    @classmethod
    def open(cls, folder: Path) -> StoredResult:
        """Read a folder's `result.json`, in any format up to today's."""
        try:
            record = json.loads((folder / RESULT_FILE).read_bytes())
            require_known_format(folder, "result", record["format"], FORMAT)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DataFlowError(f"{folder} is damaged or holds no result ({error}).") from error
        if record["format"] == 1:
            record["aligned"] = None
        return cls(folder, record)

    @property
    def metrics(self) -> dict[str, float]:
        """The stored metrics, with NaN for each that could not be computed."""
        return {name: math.nan if v is None else v for name, v in self.record["metrics"].items()}

    @property
    def check(self) -> CheckReport | None:
        """What `check` found in the backtest's nodes, or None if it did not run."""
        content = self.record.get("check")
        return None if content is None else report_from_json(content)

    @property
    def facts(self) -> list[RankingFacts]:
        """What a sweep needs to compare each forecast with another config's."""
        return [RankingFacts(**facts) for facts in self.record.get("ranking", [])]

    def definition(self) -> Definition:
        """Return the system with the stored config and code.

        Its data's paths start where the system stood or, if it is gone, where it has moved.
        """
        path, content = Path(self.record["system"]), spec.read_content(self.folder / "config.yaml")
        if not path.exists():
            path = Path(os.path.abspath(self.folder / self.record["system_from_here"]))
        root = locate_builder(content["builder"], path.parent)[0]
        code = Code(root, self.record["files"], **self.record["code"])
        return Definition(path, content, code, str(self.folder))

    def setup(self) -> BacktestSetup:
        """Return the setup that runs this backtest again, to the same bits."""
        aligned = self.record["aligned"]
        setup = BacktestSetup(
            self.definition(),
            self.record["pinned"],
            aligned=None if aligned is None else frozenset(aligned),
        )
        return setup.validating() if self.record["validating"] else setup

"""A result as a folder, from which it can be run again.

`result.json` is written last. It has the format's version, the config and the code, the options
with the moment and the interval pinned, the metrics and a digest of the predictions. Beside it
stand `config.yaml`, `report.html`, `predictions/N.parquet` and each fold's state in `folds/N.zip`.
"""

from __future__ import annotations

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash
from pyarrow import parquet

from dataflow_core.definition import spec
from dataflow_core.definition.code import Code, locate
from dataflow_core.definition.definition import Definition
from dataflow_core.definition.yaml_text import dump_yaml
from dataflow_core.engine.cache.identity import environment_digest
from dataflow_core.engine.serialization.state_file import dump_state
from dataflow_core.errors import DataFlowError, require_known_format
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.research.designs import Validation
from dataflow_core.research.experiment import Experiment
from dataflow_core.research.pages import backtest_page
from dataflow_core.research.result import Backtest
from dataflow_core.research.setup import Setup
from dataflow_core.sources.sinks.parquet_writer import arrow_rows
from dataflow_core.storage import Location
from dataflow_core.timeline.moments import timestamp
from dataflow_core.verify.compare import labels_of

FORMAT = 1
RESULT = "result.json"


def run_key(experiment: Experiment) -> str:
    """Equal where a stored result is what this experiment would give."""
    definition = experiment.setup.definition
    assert definition is not None
    content = {
        **definition.content,
        "backtest": definition.spec.backtest.model_dump(exclude={"search"}),
    }
    parts = [
        content,
        definition.code_fingerprint,
        experiment.setup.given,
        experiment.data_fingerprint(),
    ]
    return fingerprint([parts, experiment.folds, environment_digest()])


def digest_of(result: Backtest) -> str:
    """It depends on no library's version, so that a later release can check it."""
    digest = xxhash.xxh3_128()
    for name, block in result._blocks.items():
        digest.update(json.dumps([name, block.entities, list(block.fields)]).encode())
        for array in (labels_of(block), *block.fields.values()):
            is_text = array.dtype == object
            plain = np.where(array == array, array, np.nan) if array.dtype == np.float64 else array
            digest.update(json.dumps(array.tolist()).encode() if is_text else plain.tobytes())
    return digest.hexdigest()


def store(folder: Path, experiment: Experiment, result: Backtest, key: str) -> None:
    definition, grid = experiment.setup.definition, experiment.grid
    assert definition is not None
    files = {"report.html": backtest_page(result).encode()}
    for number, block in enumerate(result._blocks.values()):
        content = pa.BufferOutputStream()
        named = block.with_fields(
            {f"{f}_" if f in ("time", "entity") else f: a for f, a in block.fields.items()}
        )
        parquet.write_table(arrow_rows(named), content)
        files[f"predictions/{number}.parquet"] = content.getvalue()
    for number, fold in enumerate(result._folds):
        fitted = fold.graph.subgraph(s for s in fold.graph.stateful_steps() if s.is_fitted)
        files[f"folds/{number}.zip"] = dump_state(fitted, definition.spec.production.pickle_state)
    edges = {"start": grid.label(experiment.bars.start), "end": grid.label(experiment.bars.stop)}
    pinned = {
        name: timestamp(at or 0).isoformat()
        for name, at in (edges | {"as_of": experiment.as_of}).items()
    }
    files["config.yaml"] = dump_yaml(definition.content).encode()
    record = {
        "format": FORMAT,
        "key": key,
        "system": str(definition.path),
        "system_from_here": os.path.relpath(definition.path, folder.absolute()),
        "changes": dict(experiment.setup.changes),
        "pinned": pinned | {"mode": experiment.mode},
        "validating": isinstance(experiment.setup.design, Validation),
        "metrics": plain_metrics(result.metrics),
        "outputs": list(result._blocks),
        "digest": digest_of(result),
        "code": {"module": definition.code.module, "function": definition.code.function},
        "files": dict(definition.code.files),
    }
    files[RESULT] = json.dumps(record, indent=1).encode()
    try:
        for old in (
            folder / RESULT,
            *folder.glob("folds/*.zip"),
            *folder.glob("predictions/*.parquet"),
        ):
            old.unlink(missing_ok=True)
        for name, part in files.items():
            Location(str(folder / name)).write(part)
    except OSError as error:
        raise DataFlowError(f"Cannot write in {folder}: {error.strerror or error}.") from error


def plain_metrics(metrics: dict[str, float]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in metrics.items()}


@dataclass(frozen=True)
class Stored:
    folder: Path
    record: dict[str, Any]

    @classmethod
    def open(cls, folder: Path) -> Stored:
        try:
            record = json.loads((folder / RESULT).read_bytes())
            require_known_format(folder, "result", record["format"], FORMAT)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DataFlowError(f"{folder} is damaged or holds no result ({error}).") from error
        return cls(folder, record)

    @property
    def metrics(self) -> dict[str, float]:
        return {name: math.nan if v is None else v for name, v in self.record["metrics"].items()}

    def definition(self) -> Definition:
        """Its own config and code. Its data's paths start where the system stood or has moved."""
        path, content = Path(self.record["system"]), spec.read_content(self.folder / "config.yaml")
        if not path.exists():
            path = Path(os.path.abspath(self.folder / self.record["system_from_here"]))
        root = locate(content["builder"], path.parent)[0]
        code = Code(root, self.record["files"], **self.record["code"])
        return Definition(path, content, code, str(self.folder))

    def setup(self) -> Setup:
        return Setup(self.definition(), self.record["pinned"])

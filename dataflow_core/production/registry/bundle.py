"""`Bundle`: the config, code and fitted state of a model version, and the files that store them.

`manifest.json` has the format's version, the training record and each other file's SHA-256.
Beside it are `config.yaml`, `state.zip` and the system's Python under `code/`.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import yaml

from dataflow_core.definition.code import Code, locate_builder
from dataflow_core.definition.definition import Definition
from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.serialization.state_file import load_state
from dataflow_core.errors import DataFlowError, require_known_format
from dataflow_core.graph.source import Reader

# The version of this layout. A bundle with a later one is refused.
FORMAT = 1


@dataclass(frozen=True)
class Training:
    """The record of what a fit was trained on. Times are nanoseconds.

    Attributes:
        as_of: The knowledge time at which the data was read.
        first_bar: The label of the first bar trained on. Like the next two, None if there was none.
        last_bar: The label of the last bar trained on.
        complete_at: When that last bar was complete.
        tz: The time zone in which to show these times.
        data_fingerprint: A hash of the source data that was read.
        libraries: The version of Python and of each library, by name.
    """

    as_of: int
    first_bar: int | None
    last_bar: int | None
    complete_at: int | None
    tz: str
    data_fingerprint: str
    libraries: Mapping[str, str]


@dataclass(frozen=True)
class Bundle:
    """Everything that is needed to rebuild a fitted system.

    Attributes:
        definition: Its config and code, as they were at the fit.
        state: What its nodes learned, as the bytes of a state file.
    """

    definition: Definition
    state: bytes
    training: Training

    def build_fitted_dag(self) -> Dag:
        """Build the Dag anew from the bundle's own code and config, and load its fitted state."""
        dag, name = self.definition.build(), self.definition.label or "the fitted state"
        pickle = self.definition.spec.production.pickle_state
        load_state(graph_of(dag), self.state, name, pickle=pickle)
        return dag

    def open_plan(self, readers: Mapping[str, Reader] | None = None) -> Plan:
        """Open the plan of the fitted Dag's outputs on today's data.

        Args:
            readers: Sources that are open already, for the same code and config.
        """
        dag = self.build_fitted_dag()
        try:
            return self.definition.plan(dag, readers)
        except DataFlowError:
            # A source's file may have moved since, and today's config knows where to.
            today = replace(
                Definition.load(self.definition.path), fixed_edges=self.definition.fixed_edges
            )
            return self.definition.plan(dag, today.plan().readers)

    def files(self) -> dict[str, bytes]:
        """Return the content of each of the bundle's files, by its relative path."""
        definition, code = self.definition, self.definition.code
        config = yaml.safe_dump(dict(definition.content), sort_keys=False, allow_unicode=True)
        files = {"config.yaml": config.encode(), "state.zip": self.state}
        files |= {f"code/{name}": text.encode() for name, text in code.files.items()}
        manifest = {
            "format": FORMAT,
            "module": code.module,
            "function": code.function,
            "training": asdict(self.training),
            "sha256": {name: hashlib.sha256(data).hexdigest() for name, data in files.items()},
        }
        return files | {"manifest.json": json.dumps(manifest, indent=1).encode()}

    @classmethod
    def from_files(cls, files: Mapping[str, bytes], path: Path, label: str) -> Bundle:
        """Return the bundle that these files store, or raise if one is missing or damaged.

        Args:
            path: Where the system's YAML is today. The config's relative paths start there.
            label: What errors call the bundle, such as "demand version 3".
        """
        try:
            manifest = json.loads(files["manifest.json"])
            require_known_format(label, "model", manifest["format"], FORMAT)
            for name, digest in manifest["sha256"].items():
                if hashlib.sha256(files[name]).hexdigest() != digest:
                    raise ValueError(f"the checksum of {name} is wrong")
            training = Training(**manifest["training"])
        except (KeyError, ValueError, TypeError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise DataFlowError(
                f"{label} is damaged or is no DataFlow model ({reason}). Restore its artifacts, "
                "or promote another version."
            ) from error
        content = yaml.safe_load(files["config.yaml"])
        code_files = {
            name.removeprefix("code/"): files[name].decode()
            for name in manifest["sha256"]
            if name.startswith("code/")
        }
        root = locate_builder(content["builder"], path.parent)[0]
        code = Code(root, code_files, manifest["module"], manifest["function"])
        return cls(Definition(path, content, code, label), files["state.zip"], training)


def read_folder(folder: Path) -> dict[str, bytes]:
    """Return the content of every file under a folder, by its relative path."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write each file at its relative path under a folder, creating folders as needed."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)

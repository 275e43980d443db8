"""What a model version holds, as files.

`manifest.json` has the format's version, the training record and each other file's SHA-256.
Beside it stand `config.yaml`, `state.zip` and the system's Python under `code/`.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import yaml

from dataflow_core.definition.code import Code, locate_builder
from dataflow_core.definition.definition import Definition
from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.serialization.state_file import load_state
from dataflow_core.errors import DataFlowError, require_known_format

FORMAT = 1


@dataclass(frozen=True)
class Training:
    """Times are nanoseconds. `complete_at` is when the last bar trained on was complete."""

    as_of: int
    first_bar: int | None
    last_bar: int | None
    complete_at: int | None
    tz: str
    data_fingerprint: str
    libraries: Mapping[str, str]


@dataclass(frozen=True)
class Bundle:
    definition: Definition
    state: bytes
    training: Training

    def fitted(self) -> Dag:
        """The graph, built anew from the bundle's own code and config."""
        dag, name = self.definition.build(), self.definition.label or "the fitted state"
        pickle = self.definition.spec.production.pickle_state
        load_state(graph_of(dag), self.state, name, pickle=pickle)
        return dag

    def files(self) -> dict[str, bytes]:
        definition, code = self.definition, self.definition.code
        config = yaml.safe_dump(dict(definition.content), sort_keys=False, allow_unicode=True)
        files = {"config.yaml": config.encode(), "state.zip": self.state}
        files |= {f"code/{name}": text.encode() for name, text in code.files.items()}
        manifest = {
            "format": FORMAT,
            "module": code.module,
            "function": code.function,
            "training": asdict(self.training),
            "sha256": {name: hashlib.sha256(part).hexdigest() for name, part in files.items()},
        }
        return files | {"manifest.json": json.dumps(manifest, indent=1).encode()}

    @classmethod
    def from_files(cls, files: Mapping[str, bytes], path: Path, label: str) -> Bundle:
        """`path` is where the system's YAML stands today; its relative paths start there."""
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
        texts = {
            name.removeprefix("code/"): files[name].decode()
            for name in manifest["sha256"]
            if name.startswith("code/")
        }
        root = locate_builder(content["builder"], path.parent)[0]
        code = Code(root, texts, manifest["module"], manifest["function"])
        return cls(Definition(path, content, code, label), files["state.zip"], training)


def read_folder(folder: Path) -> dict[str, bytes]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)

"""Comparing two records of a graph, input by input, and wording each change."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

from dataflow_core.engine.serialization.provenance.code_summary import code_differs
from dataflow_core.engine.serialization.provenance.descriptions import Description
from dataflow_core.engine.serialization.provenance.record import FRAME_ZONE, GraphRecord, NodeRecord
from dataflow_core.errors import DataFlowError, listing
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.moments import duration_ns

# These name a source's columns. Leaving one out, as for a frame's index, chooses no other column.
_COLUMN_SETTINGS = ("time", "entity", "fields", "wide", "sheet")


def find_changes(old: GraphRecord, new: GraphRecord, fitted: Collection[str]) -> list[str]:
    """Return a sentence for each change at or above the `fitted` nodes. A new id is no change."""
    changes: list[str] = []
    # The old and the new id of each node to compare. It grows as the loop goes upstream.
    pairs = [(id, id) for id in fitted]
    for old_id, new_id in pairs:
        before, now = old[old_id], new[new_id]
        if before is None or now is None:
            continue
        changes += (f"Node {new_id!r} {change}." for change in _compare_nodes(before, now))
        is_rewired = len(before["inputs"]) != len(now["inputs"])
        for was, is_now in zip(before["inputs"], now["inputs"], strict=False):
            is_renamed = was["node"] not in new and is_now["node"] not in old
            pair = was["node"], is_now["node"] if is_renamed else was["node"]
            is_rewired |= was | {"node": pair[1]} != is_now
            if pair[1] in new and pair not in pairs:
                pairs.append(pair)
        if is_rewired:
            changes.append(
                f"Node {new_id!r} read {_list_inputs(before)}, and now reads {_list_inputs(now)}."
            )
    return list(dict.fromkeys(changes))


def _list_inputs(record: NodeRecord) -> str:
    return listing(
        (f"{item['keyword']}=" if item["keyword"] else "") + repr(item["node"] + item["output"])
        for item in record["inputs"]
    )


def _compare_nodes(before: NodeRecord, now: NodeRecord) -> Iterator[str]:
    old, new = before["node"], now["node"]
    # A model may be fitted on a file and run on a database or a feed, but events are not bars.
    are_sources = not before["inputs"] and not now["inputs"]
    if are_sources and ("how" in old["settings"]) == ("how" in new["settings"]):
        old, new = _comparable_source(old, new), _comparable_source(new, old)
    return _compare(old, new, "")


def _comparable_source(source: Description, other: Description) -> Description:
    """Return a source's description without what may differ from another's to no effect."""
    own, others = source["settings"], other["settings"]
    settings = {
        name: value
        for name, value in own.items()
        if (name in others or source["type"] == other["type"])
        and (name not in _COLUMN_SETTINGS or (value and others.get(name)))
        and name != FRAME_ZONE
    }
    if "tz" in settings:
        # A file without tz= may hold its zone, as the frame that it was written from did.
        assumed = None if others["tz"] else others.get(FRAME_ZONE)
        settings["tz"] = own["tz"] or own.get(FRAME_ZONE) or assumed or "UTC"
    defaults = [name for name in source.get("defaults", ()) if name != "tz"]
    return Description(type="source", settings=settings, defaults=defaults)


def _compare(old: Any, new: Any, path: str) -> Iterator[str]:
    """Yield each difference of two described values, to follow the node's name in a sentence."""
    if isinstance(old, dict) and isinstance(new, dict):
        is_code = "code" in old and "code" in new
        is_edited = is_code and code_differs(old["code"], new["code"])
        if old["type"] != new["type"] and (is_edited or not is_code):
            yield _word_change(path, _show(old), _show(new))
            return
        if is_edited:
            yield f"has other code in {path or new['type']}"
        yield from _compare_settings(old, new, path)
    elif _holds_objects(old) and _holds_objects(new) and len(old) == len(new):
        for index, (was, is_now) in enumerate(zip(old, new, strict=True)):
            yield from _compare(was, is_now, f"{path}[{index}]")
    # One field may be given as a name or as a list of it.
    elif old != new and not (path in ("features", "fields") and ([old] == new or old == [new])):
        yield _word_change(path, _show(old), _show(new))


def _compare_settings(old: Any, new: Any, path: str) -> Iterator[str]:
    is_complete = "defaults" in old and "defaults" in new
    for name in {**old["settings"], **new["settings"]}:
        inner = f"{path}.{name}" if path else name
        having = [side for side in (old, new) if name in side["settings"]]
        values = [side["settings"][name] for side in having]
        if all(name in side.get("defaults", ()) for side in having):
            continue
        if len(having) == 2:
            if not (is_complete and _is_same_duration(name, *values)):
                yield from _compare(values[0], values[1], inner)
        elif is_complete and having[0] is old:
            yield f"had {inner}={_show(values[0])}, and now has none"
        elif is_complete:
            yield f"had no {inner}, and now has {inner}={_show(values[0])}"


def _word_change(path: str, old: str, new: str) -> str:
    return f"had {path}={old}, and now has {path}={new}" if path else f"was {old}, and is now {new}"


def _holds_objects(value: object) -> bool:
    return isinstance(value, list) and any(isinstance(item, dict | list) for item in value)


def _is_same_duration(name: str, old: Any, new: Any) -> bool:
    """Return whether a library's setting is one duration in two spellings, as 1h and 60min are."""
    if all(isinstance(value, str | None) for value in (old, new)):
        with suppress(DataFlowError):
            if name == "freq" and old and new:
                return Frequency.parse(old) == Frequency.parse(new)
            if name in ("delay", "offset"):
                return duration_ns(old or 0, name) == duration_ns(new or 0, name)
    return False


def _show(value: Any) -> str:
    """Return a described value as a user would write it, as far as that is short."""
    if isinstance(value, list):
        return f"[{listing(map(_show, value)) if value else ''}]"
    if not isinstance(value, dict):
        return str(value) if str(value).startswith("<") else repr(value)
    if "defaults" not in value:
        return str(value["type"])
    given = {k: v for k, v in value["settings"].items() if k not in value["defaults"]}
    return f"{value['type']}({', '.join(f'{k}={_show(v)}' for k, v in given.items())})"

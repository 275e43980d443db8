"""The JSON that each job stores in the `details` column of its run.

Ledgers keep these for good, so no key is ever renamed, and a new one must be `NotRequired`.
"""

from __future__ import annotations

from typing import NotRequired, TypeAlias, TypedDict


class NoDetails(TypedDict):
    """The empty details of a job that stores none, and of a run that failed before it had any."""


class CarryPiece(TypedDict):
    """Bars that one node with a carry consumed.

    Attributes:
        bars: The position of the first bar, and of the one after the last.
        files: The captures of the source rows behind them.
    """

    node: str
    bars: list[int]
    files: list[str]


class CarryRecord(TypedDict):
    """The checkpoint of a predict run's carries, and the bars that they consumed to reach it.

    Attributes:
        file: The checkpoint, in the artifact store.
        stop: The position of the bar after the run's last.
        parent: The run whose checkpoint it went on from. None if it began at the origins.
    """

    file: str
    stop: int
    parent: int | None
    pieces: list[CarryPiece]


class PredictDetails(TypedDict):
    """The details of a predict run that published bars.

    Attributes:
        libraries: The version of each library that the run computed with.
        carry: Only if a node has a carry.
        bars: How many bars it published.
        wall_clock: Bars that divide a day followed the local clock. Release 0.1 did not write it.
        notes: Where a forecast fell back on a simpler method, if one did.
    """

    libraries: dict[str, str]
    outputs: list[str]
    tz: str
    carry: NotRequired[CarryRecord]
    bars: NotRequired[int]
    wall_clock: NotRequired[bool]
    notes: NotRequired[list[str]]


class FitDetails(TypedDict):
    """The details of a fit in which a forecast fell back on a simpler method. Others have none."""

    notes: list[str]


class PromotionDetails(TypedDict):
    """What save_state and promote store when they try to make a version the champion.

    Attributes:
        refused: The gate that refused the version, and its reason.
        replaced: The former champion's number, or None for the first. Only if the champion changed.
    """

    promoted: bool
    forced: bool
    refused: NotRequired[str]
    replaced: NotRequired[int | None]


class IngestDetails(TypedDict):
    """How many of an ingest's rows were new, revisions, or already in the ledger."""

    new: int
    revised: int
    unchanged: int


class PruneDetails(TypedDict):
    """How many files and bytes a prune deleted, and how many files it kept."""

    files: int
    bytes: int
    kept: int


RunDetails: TypeAlias = (
    NoDetails | FitDetails | PredictDetails | PromotionDetails | IngestDetails | PruneDetails
)

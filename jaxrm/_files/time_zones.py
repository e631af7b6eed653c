"""Times in UTC, which fall on another day than the seller's for part of each day."""

import re
import zoneinfo
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files.cells import Remarks, TextColumn

_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::[\d.,]+)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d:?\d*)?", re.I)
_UTC = re.compile(r"z|utc|gmt|[-+]00:?0*", re.IGNORECASE)
_EPOCH = pd.Timestamp(0).toordinal()


def made_local(
    columns: Mapping[str, TextColumn],
    days: dict[str, NDArray[np.int64]],
    time_zone: str | None,
    remarks: Remarks,
) -> dict[str, NDArray[np.int64]]:
    """The days in the seller's zone. Times with no zone, or with their own offset, are local."""
    try:
        zone = None if time_zone is None else zoneinfo.ZoneInfo(str(time_zone))
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{time_zone!r} is no time zone. Name one such as Europe/Rome.") from None
    for key, column in columns.items():
        minutes = _minutes_in_utc(column)
        timed = (minutes >= 0) & (days[key] > 0)
        if not (minutes[timed] > 0).any():  # dates alone are often written as midnight in UTC
            continue
        if zone is None:
            doubt = column.complaint(timed, "is in UTC, so its day depends on the time zone")
            remarks.ask(f"{doubt} Name yours, such as Europe/Rome.", {"time_zone": "ZONE"})
            break
        moments = pd.to_datetime((days[key] - _EPOCH)[timed] * 1440 + minutes[timed], unit="m")
        local = moments.tz_localize("UTC").tz_convert(zone).tz_localize(None)
        days[key][timed] = local.to_numpy().astype("datetime64[D]").astype(np.int64) + _EPOCH
    return days


def _minutes_in_utc(column: TextColumn) -> NDArray[np.int64]:
    """Each row's minute of the day, or -1 where it is not in UTC."""
    named = bool(re.search(r"(?<![a-z])(?i:utc|gmt)(?! ?[-+]\d)|Utc", column.name))
    minutes = np.full(len(column.distinct), -1)
    for i, cell in enumerate(column.distinct):
        if clock := _CLOCK.search(str(cell)[:100]):
            hour, minute, half, zone = clock.groups("")
            if zone and not _UTC.fullmatch(zone):  # London's winter, among other offsets
                return np.full(len(column.codes), -1)
            if zone or named:
                hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
                minutes[i] = 60 * hours + int(minute)
    return minutes[column.codes]

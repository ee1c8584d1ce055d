"""LabVIEW's binary files, whose channels are the columns of a table."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from percnn_jax._readers.limits import MAX_TABLE_BYTES, check_bytes, optional, raising_on
from percnn_jax._readers.names import listing, lookup, one_of
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Record
from percnn_jax._readers.tables.loggers import Channel, channels_sheet
from percnn_jax._readers.tables.pivot import pivot


def read_tdms(path: Path, options: Options, title: str | None = None) -> list[Record]:
    nptdms = optional("nptdms", "tdms")
    with raising_on("nptdms.reader", _is_warning), nptdms.TdmsFile.open(path) as file:
        groups = {g.name: g.channels() for g in file.groups() if any(map(len, g.channels()))}
        stored = groups[one_of(groups, title, "groups")]
        check_bytes(8 * sum(map(len, stored)), MAX_TABLE_BYTES)
        starts = [c.properties["wf_start_time"] for c in stored if "wf_start_time" in c.properties]
        channels = [_channel(channel, min(starts, default=None)) for channel in stored]
    channels = _with_own_stamps(channels)
    if (options.dt or options.times) and any(channel.seconds is None for channel in channels):
        channels = [channel._replace(seconds=None) for channel in channels]
    short = _short({channel.heading: len(channel.values) for channel in channels}, options)
    notes = [f"These much shorter channels were left out: {listing(short)}."] if short else []
    return pivot(channels_sheet([c for c in channels if c.heading not in short], notes), options)


def _short(lengths: dict[str, int], options: Options) -> list[str]:
    """Settings, such as the time of a trigger, are stored as channels too, and are no axis."""
    parts = options.field_parts(lengths)
    named = (*options.named.values(), *options.own_variables, *options.error_bars)
    kept = {lookup(name, lengths) for name in (*parts, *named)}
    chosen = [lengths[name] for part in parts if (name := lookup(part, lengths))]
    most = (min(chosen) - 1) // 2 if chosen else min(2, max(lengths.values()) // 5)
    short = [name for name, length in lengths.items() if 0 < length <= most and name not in kept]
    return [] if options.columns else short


def _with_own_stamps(channels: list[Channel]) -> list[Channel]:
    """Where each channel follows one of dates, those are its clock."""
    stamps, readings = channels[::2], channels[1::2]
    lengths = [[len(c.values) for c in own] for own in (stamps, readings)]
    dated = [c.values.dtype.kind == "M" for c in channels]
    if len(readings) > 1 and lengths[0] == lengths[1] and dated == [True, False] * len(readings):
        start = np.concatenate([c.values for c in stamps]).min()
        clocks = [(c.values - start) / np.timedelta64(1, "s") for c in stamps]
        return [c._replace(seconds=clock) for c, clock in zip(readings, clocks)]
    return [
        c._replace(values=np.datetime_as_string(c.values, timezone="UTC").astype(object))
        if own
        else c
        for c, own in zip(channels, dated)
    ]


def _is_warning(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.WARNING


def _channel(stored: Any, earliest: np.datetime64 | None) -> Channel:
    """With the channel's own scaling applied."""
    values, properties, seconds = stored[:], stored.properties, None
    if "wf_increment" in properties and properties.get("wf_xname", "Time") == "Time":
        delay = 0.0
        if "wf_start_time" in properties:
            delay = (properties["wf_start_time"] - earliest) / np.timedelta64(1, "s")
        start = delay + properties.get("wf_start_offset", 0.0)
        seconds = start + properties["wf_increment"] * np.arange(len(values))
    return Channel(stored.name, str(properties.get("unit_string", "")), values, seconds)

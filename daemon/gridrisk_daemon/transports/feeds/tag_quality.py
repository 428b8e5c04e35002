"""Which tags of a point map are lost or doubtful, and whether that matters to the results.

A breaker's bad reading is part of the state, which names its element. The powers are judged here.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from gridrisk_adapters.feeds.point_map import Target
from gridrisk_adapters.feeds.readings import Validity
from gridrisk_daemon.state.grid_state import GridState

# Of the generation or the demand. A smaller error moves loadings by less than a result may drift.
_MOST_SHARE_IN_DOUBT = 0.02


class TagQuality:
    """The validity of each tag's last reading since the daemon started."""

    def __init__(self, tags: Iterable[str]) -> None:
        self._validities: dict[str, Validity | None] = dict.fromkeys(tags)
        """Its keys never change, so the event loop may read it while the grid's thread writes."""

    def record(self, validities: Mapping[str, Validity]) -> None:
        """Take the validities of new readings."""
        self._validities.update(validities)

    def shares(self) -> dict[str, float]:
        """Return the shares of the tags that are `lost`, as bad or never heard, and that are `doubtful`."""
        counts = Counter(self._validities.values())
        total = counts.total()
        return {
            "lost": (counts["INVALID"] + counts[None]) / total,
            "doubtful": counts["QUESTIONABLE"] / total,
        }

    def reason(self, powers: Sequence[tuple[str, Target]], present: GridState) -> str | None:
        """Return why the results are degraded, if too much live power has a bad or questionable reading."""
        in_doubt = [target for tag, target in powers if self._validities[tag] in ("INVALID", "QUESTIONABLE")]
        for (column, is_live), what in zip(present.live_powers(), ("generation", "demand"), strict=True):
            power_mw = np.abs(column.values) * is_live
            own = {name: power_mw.item(row) for (kind, row), name in in_doubt if kind == column.kind}
            if sum(own.values()) > _MOST_SHARE_IN_DOUBT * power_mw.sum():
                return (
                    f"the reading of over {_MOST_SHARE_IN_DOUBT:.0%} of the {what} is lost or questionable, "
                    f"{max(own, key=own.__getitem__)} among it"
                )
        return None

"""The ratings of a PSS/E case's branches, windings and switching devices."""

from gridrisk_adapters.formats.builder import rating_or_none
from gridrisk_adapters.formats.parts import Branch
from gridrisk_adapters.formats.psse.layouts import RATING_COUNT
from gridrisk_adapters.formats.records import Case, Record

_LETTERED_RATINGS = 3


class Ratings:
    """Reads ratings. The first three are A, B and C, and the others go by their numbers."""

    def __init__(self, case: Case) -> None:
        self._sets = {record.text("rsetnam").strip(): record for record in case.tables["swdratset"]}
        self._transformers_are_rated_by_current = case.header.number("xfrrat") > 0
        self._others_are_rated_by_current = case.header.number("nxfrat") > 0

    def apply(self, branch: Branch, record: Record, prefix: str = "") -> None:
        """Give a branch the ratings in a record, or in the rating set that it names.

        A rating that is not positive is none. A missing B or C takes the value of the one before it.
        """
        set_name = record.text("rsetnam").strip()
        if set_name and set_name not in self._sets:
            raise record.fault(f"the rating set {set_name!r} is not in the file")
        source = self._sets[set_name] if set_name else record
        ratings_mw = [
            max(source.number(f"{prefix}rate{number}"), 0.0) for number in range(1, RATING_COUNT + 1)
        ]
        for index in range(1, _LETTERED_RATINGS):
            ratings_mw[index] = ratings_mw[index] or ratings_mw[index - 1]
        branch.ratings_mw = tuple(map(rating_or_none, ratings_mw[:_LETTERED_RATINGS]))
        numbered = enumerate(ratings_mw[_LETTERED_RATINGS:], _LETTERED_RATINGS + 1)
        branch.numbered_ratings_mw = {str(number): rating_or_none(mw) for number, mw in numbered if mw}
        is_transformer = branch.kind == "transformer"
        branch.is_current_limited = (
            self._transformers_are_rated_by_current if is_transformer else self._others_are_rated_by_current
        )

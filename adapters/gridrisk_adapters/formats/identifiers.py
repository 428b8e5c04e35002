"""IDs for the formats that name an element by its buses and a circuit ID, which a file may repeat."""

from collections import Counter

from gridrisk_engine.network.validation import remark


class Identifiers:
    """Hands out IDs, and numbers those that were handed out before."""

    def __init__(self) -> None:
        self._uses = Counter[tuple[str, str]]()
        self._repeats: list[str] = []

    def unique(self, kind: str, element_id: str) -> str:
        """Return the ID, with `~2`, `~3` and so on after it if it is taken."""
        element_id = element_id.strip()
        self._uses[kind, element_id] += 1
        count = self._uses[kind, element_id]
        if count == 1:
            return element_id
        self._repeats.append(f"{kind}:{element_id}~{count}")
        return f"{element_id}~{count}"

    def warnings(self) -> list[str]:
        """Return a list with one warning that names the repeated records, or an empty list."""
        cause = "repeats the buses and ID of an earlier record, and is read as a further element"
        return [remark(self._repeats, cause)] if self._repeats else []

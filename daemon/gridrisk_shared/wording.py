"""Figures and causes, written for a person to read."""


def figure(value: float) -> str:
    """Return a number with four significant figures, so that a small risk does not read as zero."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 bus" or "2,000 buses"."""
    ending = "es" if noun.endswith(("s", "ch")) else "s"
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}{ending}"


def last_line(cause: str) -> str:
    """Return the last line of a traceback, which is its cause. The rest is for the log alone."""
    return cause.strip().rpartition("\n")[2]

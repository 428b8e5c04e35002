"""The summary of an N-1 analysis."""

from collections.abc import Iterator

from gridrisk._summaries.blocks import Block, Heading, Item, Table, model_text, rates_text
from gridrisk._summaries.present import level_blocks, violation_blocks
from gridrisk_engine.level import consequence
from gridrisk_engine.results.common import full_name
from gridrisk_engine.results.security import ContingencyResult, Security
from gridrisk_shared.wording import counted, figure

_MOST_ROWS = 15
_MOST_PLANS = 3


def security_summary(result: Security) -> Iterator[Block]:
    """Yield the level, the present violations, the worst contingencies and their plans."""
    yield from level_blocks(result)
    yield from violation_blocks(result)
    listed = result.contingencies
    violating = sum(each.allowed_min is not None for each in listed)
    set_off = " or set off a scheme" if any(each.schemes for each in listed) else ""
    not_curable = len(result.not_curable or ())
    yield (
        f"Of {result.checked:,} contingencies, {violating:,} would violate a limit, and "
        f"{len(listed) - violating:,} more would only lose load{set_off}. Not curable: {not_curable:,}."
    )
    yield Table(
        ("The loss of", "Would", "Allowed", "Curable", "Lost with\nrelays, MW", "Risk, MW"),
        [_row(each) for each in listed[:_MOST_ROWS]],
        text_columns=2,
    )
    if more := len(listed[_MOST_ROWS:]):
        yield f"The full result lists {more:,} more."
    if unknown := sum(each.risk_mw is None for each in listed):
        yield f"The budget left no time for the risks and plans of {unknown:,} of them."
    ready = [(each, each.plan) for each in listed if each.curable and each.plan][:_MOST_PLANS]
    if ready:
        yield Heading(f"Ready plans for the worst {counted(len(ready), 'curable one')}:")
    for each, plan in ready:
        yield Item("-", f"After {full_name(each.name, each.label)}: {plan.summary}")
    if not_curable:
        yield "For a preventive plan, run advise on the same state."
    yield model_text(result.profile, result.flow_source)
    if len(listed) > unknown:
        yield from rates_text(result.rate_source)


def _row(each: ContingencyResult) -> tuple[str, ...]:
    lost_mw = max(each.loss_mw, each.immediate_mw or 0.0)
    return (
        full_name(each.name, each.label),
        consequence(each),
        "" if each.allowed_min is None else f"{each.allowed_min:g} min",
        "" if each.allowed_min is None else {True: "yes", False: "NO", None: "?"}[each.curable],
        figure(lost_mw) if lost_mw else "",
        "?" if each.risk_mw is None else figure(each.risk_mw),
    )

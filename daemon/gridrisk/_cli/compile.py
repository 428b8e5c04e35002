"""The command that compiles the engine ahead of its first use."""

from gridrisk._cli.terminal import out
from gridrisk_engine.warmup import warm_up_plans


def compile() -> None:
    """Compile the engine now, so that no later start has to. Run it as the user who installed gridrisk."""
    warm_up_plans()
    out.print("The engine is compiled.")

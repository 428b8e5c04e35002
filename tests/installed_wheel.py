"""The project's wheel, installed outside the checkout with only the libraries that it asks for."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib.metadata import Distribution, distribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from support import ROOT


def build_wheel(folder):
    command = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = folder.glob("*.whl")
    return wheel


class Installation:
    """A new virtual environment that holds the wheel.

    Nothing is downloaded. The libraries that the wheel's metadata requires are linked in from the tests' own
    environment, and every other library is really absent.
    """

    def __init__(self, wheel, folder):
        venv.create(folder, symlinks=True)
        self.bin = folder / "bin"
        self.packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
        pip = [sys.executable, "-m", "pip", "--python", self.bin / "python", "--disable-pip-version-check"]
        install = ["install", "--no-deps", "--no-index", "--no-compile", wheel]
        subprocess.run([*pip, *install], check=True, capture_output=True, env=self.environment())
        self._reuse_kernels()
        self.add_requirements()

    def environment(self):
        """Return the environment of a shell in which this installation is active."""
        kept = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
        return kept | {"PATH": f"{self.bin}{os.pathsep}{os.defpath}", "no_proxy": "127.0.0.1"}

    def add_requirements(self, *extras):
        """Link in what pip would install for the wheel with these extras."""
        waiting = [(Distribution.at(next(self.packages.glob("gridrisk-*.dist-info"))), extras)]
        seen = set()
        while waiting:
            package, its_extras = waiting.pop()
            for needed in map(Requirement, package.requires or ()):
                key = canonicalize_name(needed.name), frozenset(needed.extras)
                applies = not needed.marker or any(
                    needed.marker.evaluate({"extra": extra}) for extra in ("", *its_extras)
                )
                if applies and key not in seen:
                    seen.add(key)
                    library = distribution(needed.name)
                    assert needed.specifier.contains(library.version, prereleases=True), needed
                    self._link(library)
                    waiting.append((library, needed.extras))

    def _link(self, library):
        for name in {file.parts[0] for file in library.files} - {"..", "__pycache__"}:
            if not (self.packages / name).exists():
                (self.packages / name).symlink_to(library.locate_file(name))

    def _reuse_kernels(self):
        """Copy the compiled kernels, to save a minute."""
        for cached in (ROOT / "engine").rglob("*.nbc"):
            folder = self.packages / cached.parent.relative_to(ROOT / "engine")
            if folder.parent.exists():
                folder.mkdir(exist_ok=True)
                shutil.copy(cached, folder)

"""Builds the kernels with the package. If that fails, the package is installed without them."""

import runpy
import subprocess
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        package = Path("jaxsketch", "_kernels")
        build = runpy.run_path(str(self.root / package / "build.py"))
        try:
            libraries = build["compile_all"](self.root / package)
        except (OSError, ImportError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The kernels were not built, so the JAX form serves: {error}")
            return
        if version != "editable":
            build_data["force_include"] |= {str(p): str(package / p.name) for p in libraries}
            build_data.update(pure_python=False, infer_tag=True)

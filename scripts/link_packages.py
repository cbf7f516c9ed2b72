"""Link this interpreter's mpi4py and petsc4py into a virtual environment.

Usage: link_packages.py SITE_PACKAGES CONSTRAINTS_FILE
"""

import sys
from pathlib import Path

import mpi4py
import numpy
import petsc4py

site_packages, constraints = map(Path, sys.argv[1:])
for package in (mpi4py, petsc4py):
    folder = Path(package.__file__).parent
    link = site_packages / folder.name
    link.unlink(missing_ok=True)
    link.symlink_to(folder)
    # Our own record, with no requirements, so that pip neither rebuilds nor removes the package.
    record = site_packages / f"{folder.name}-{package.__version__}.dist-info"
    record.mkdir(exist_ok=True)
    (record / "METADATA").write_text(
        f"Metadata-Version: 2.1\nName: {folder.name}\nVersion: {package.__version__}\n"
    )

# Extensions built against NumPy 1 do not load under NumPy 2.
constraints.write_text("numpy<2\n" if numpy.__version__.startswith("1.") else "numpy>=2\n")

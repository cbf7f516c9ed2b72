import os
import shutil
import zipfile

from tests.support import ROOT, cli, python


def test_a_wheel_runs_an_example_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    unwanted = shutil.ignore_patterns(".*", "demo", "paper", "build", "*.so", "*.egg-info")
    shutil.copytree(ROOT, source, symlinks=True, ignore=unwanted)
    built = python("-m", "build", "--no-isolation", source)  # by way of a source archive
    assert built.returncode == 0, built.stdout + built.stderr
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"fggk_mpi"}
        wheel.extractall(tmp_path / "site")
    path = os.pathsep.join(filter(None, [str(tmp_path / "site"), os.environ.get("PYTHONPATH")]))
    elsewhere = {"cwd": tmp_path, "env": {"PYTHONPATH": path}}
    where = python("-c", "from fggk_mpi.operators import _kernels as k; print(k)", **elsewhere)
    assert str(tmp_path / "site") in where.stdout
    cli("example", "oco2", "case", "--quick", **elsewhere)
    assert "Wrote" in cli("run", "case/config.toml", ranks=2, **elsewhere).stdout

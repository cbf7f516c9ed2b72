"""Files as earlier releases wrote them. Never regenerate these; add a folder for a new version."""

import json
import shutil

from tests.support import ROOT, assert_close, cli, run


def test_version_1_results_open_and_its_checkpoints_resume(folder):
    shutil.copytree(ROOT / "tests/stored/v1", folder, dirs_exist_ok=True)
    cli("report", folder / "result.nc")
    assert "How sure is the total" in (folder / "result.html").read_text()
    resumed = run(folder / "config.toml", solver__stop_early=False)
    assert json.loads((folder / "result_summary.json").read_text())["resumed_from"] == 2
    assert_close(
        resumed["flux"], run(folder / "config.toml", solver__stop_early=False)["flux"], 1e-8
    )

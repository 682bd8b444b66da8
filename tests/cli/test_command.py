import subprocess
import sys
import tomllib
from pathlib import Path

from typer.testing import CliRunner

from napari_surelet.cli import app


def test_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    run = CliRunner().invoke(app, ["--version"])
    assert (run.exit_code, run.output) == (0, f"napari-surelet {project['project']['version']}\n")


def test_an_unknown_command_is_wrong_usage():
    assert CliRunner().invoke(app, ["sharpen"]).exit_code == 2


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from napari_surelet.cli import app; "
        "app(['--help'], standalone_mode=False); print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "demo" in run.stdout
    assert not set(run.stdout.split()) & {"numpy", "scipy", "numba", "dask", "matplotlib"}

import os
import shlex
import signal
import subprocess
import sys
import zipfile

from tests.support.cli import OBJMETA, ROOT


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    outside = {
        "cwd": tmp_path,
        "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        "text": True,
    }

    where = subprocess.check_output(
        [sys.executable, "-c", "import objmeta; print(objmeta.__file__)"], **outside
    )
    output = subprocess.check_output([sys.executable, "-m", "objmeta", "demo"], **outside)

    assert where.startswith(str(tmp_path))
    assert "ms later, after HEAD, PUT, HEAD, it has" in output
    assert output.endswith("Done: each time one object differed, and one write was sent.\n")


def test_the_demo_fails_if_a_step_does_not_happen():
    """With nothing to seed, plan finds no drift."""
    script = "from objmeta.cli import demo, main; demo._SITE = (); main.main()"
    result = subprocess.run([sys.executable, "-c", script, "demo"], capture_output=True, text=True)
    assert result.returncode == 2
    assert "the demo failed: plan found no drift" in result.stderr


def test_keep_leaves_a_bucket_to_point_plan_at():
    with subprocess.Popen([OBJMETA, "demo", "--keep"], stdout=subprocess.PIPE, text=True) as demo:
        try:
            command = next(
                line for line in demo.stdout if line.startswith("  ") and " plan -f " in line
            )
            planned = subprocess.run(shlex.split(command), capture_output=True, text=True)
        finally:
            demo.send_signal(signal.SIGTERM)
            demo.communicate()
    assert (planned.stdout, demo.returncode) == ("website: 7 objects: 7 in sync\n", 0)

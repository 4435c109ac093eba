import subprocess
import sys

from tests.support.cluster import ROOT


def test_a_custom_user_model_a_second_database_and_a_stale_replica():
    options = ["--ds=tests.elsewhere.settings", "--no-migrations", "-p", "no:cacheprovider", "--tb=short"]
    command = [sys.executable, "-m", "pytest", *options, "tests/elsewhere/cases.py"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr

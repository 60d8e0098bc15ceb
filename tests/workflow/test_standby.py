import sys

import pytest

from tests.sweeps import command

SCRIPT = """
import os
from spdesweep.pipeline.standby import hand_over, standing_by

def run(job):
    if job == "dies":
        os._exit(1)
    return f"{job} {'here' if os.getpid() == mine else 'there'} in {os.path.basename(os.getcwd())}"

mine = os.getpid()
for jobs in (["first", "second"], ["dies"], []):
    with standing_by(run, "json"):
        os.makedirs("inner")
        os.chdir("inner")
        for job in jobs:
            print(hand_over(job, run), flush=True)
print(hand_over("last", run))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere no process stands by")
def test_one_job_is_taken_over_and_the_others_run_by_themselves(tmp_path):
    assert command(sys.executable, "-c", SCRIPT, cwd=tmp_path, timeout=60).splitlines() == [
        "first there in inner",
        "second here in inner",
        "the job's process ended before its work did. The same command resumes.",
        "last here in inner",
    ]

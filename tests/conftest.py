import os

from hypothesis import HealthCheck, settings

from spdesweep.execution.processes import ONE_THREAD

os.environ.update(ONE_THREAD)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

from hypothesis import HealthCheck, settings

# The first example of a property may wait for a kernel to compile, and every run must be the same.
settings.register_profile(
    "pysurvdp", deadline=None, derandomize=True, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("pysurvdp")

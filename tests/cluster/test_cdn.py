"""What is owed to a CDN, in a real API server's status and after a real Job."""

from tests.cluster.test_jobs import JOBS, only_job, run_to_end, waiting_shards
from tests.support.cdns import SECRET


def test_a_jobs_writes_are_purged_after_an_outage_and_a_sigkill(release, obs, cdn):
    release.install(jobs=JOBS)
    operator = release.start_operator()
    obs.fill(30, "right/", headers={"cache-control": "max-age=60"})
    paths = [f"/{key}" for key in obs.fill(4, "wrong/")]
    assert not any("cache-control" in cdn.read(path) for path in paths)
    cdn.intercept = lambda seen: (403, {}, b"")
    release.apply_with_keys(SECRET, obs.policy(parallelism=2, **cdn.spec("cloudflare")))
    run_to_end(release, waiting_shards(release, only_job(release), 2))
    release.await_condition("Served", "PurgeFailed")
    operator.kill()
    cdn.intercept = lambda seen: None
    release.restart(operator)
    release.await_condition("Served", "Fresh")
    assert (cdn.purged, cdn.read(paths[0])["cache-control"]) == (paths, "max-age=60")
    header, row = release.kubectl("get", "omp", "-o", "wide").stdout.splitlines()
    assert row[header.index("SERVED") :].startswith("True")
    assert "shows the new values at 4 sampled URLs" in release.kubectl("describe", "omp").stdout

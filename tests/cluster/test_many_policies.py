from tests.cluster.release import complaints, metric, probe
from tests.support.waiting import eventually


def test_five_hundred_policies_converge_beside_one_that_hangs(release, obs):
    obs.fill(2000, "huge/")
    hold = obs.hold(lambda request: (request["key"] or "").startswith("huge/"))
    release.install(extraArgs=["--timeout=600"])
    operator = release.start_operator()
    release.apply_with_keys(obs.policy(name="huge", selector={"prefix": "huge/"}))
    assert hold.reached.wait(60)
    prefixes = [f"small-{number}/" for number in range(500)]
    for prefix in prefixes:
        obs.bucket.put(f"{prefix}k")

    release.apply(
        *(obs.policy(name=prefix[:-1], selector={"prefix": prefix}) for prefix in prefixes)
    )

    def all_are_ready():
        assert probe(operator, "/healthz").status_code == 200
        return metric(operator, "objmeta_ready") == 500

    eventually(all_are_ready, timeout=200)
    assert (len(obs.emulator.writes), complaints(operator)) == (500, [])

import asyncio

from objmeta.controller.election import Election
from objmeta.controller.kube import KubeError
from tests.simulation.clock import LeapingLoop


class ApiThatHangsOnce:
    lease, renewals = None, 0

    async def find(self, path):
        return self.lease

    get = find

    async def create(self, path, body):
        self.lease = body

    async def replace(self, path, body):
        self.renewals += 1
        await asyncio.sleep(10 if self.renewals == 3 else 0)
        self.lease = body


def test_one_renewal_that_hangs_does_not_lose_the_lease():
    terms = []

    async def lead():
        terms.append(asyncio.get_running_loop().time())
        await asyncio.Event().wait()

    async def run_a_minute():
        running = asyncio.create_task(Election(ApiThatHangsOnce(), "n", "l", "me").run(lead))
        await asyncio.sleep(60)
        running.cancel()

    with asyncio.Runner(loop_factory=LeapingLoop) as runner:
        runner.run(run_a_minute())
    assert terms == [0]


def test_a_renewal_that_ends_just_as_the_term_does_leads_to_a_new_term():
    terms, api = [], ApiThatHangsOnce()

    async def replace(path, body):
        if (now := asyncio.get_running_loop().time()) < 7:
            raise KubeError(0, "no answer")
        await asyncio.sleep(10 - 1e-10 - now)
        api.lease = body

    async def lead():
        terms.append(asyncio.get_running_loop().time())
        await asyncio.Event().wait()

    async def run_a_minute():
        running = asyncio.create_task(Election(api, "n", "l", "me").run(lead))
        await asyncio.sleep(60)
        assert not running.done()
        running.cancel()

    api.replace = replace
    with asyncio.Runner(loop_factory=LeapingLoop) as runner:
        runner.run(run_a_minute())
    assert len(terms) == 2

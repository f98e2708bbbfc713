import asyncio

from objmeta.controller.election import Election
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

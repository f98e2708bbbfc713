"""An API server, its Job controller and a kubelet, in memory."""

import asyncio
import copy
import itertools
import re

from objmeta.cli.sharding import run_pod
from objmeta.controller.kube import KubeError
from objmeta.engine.connection import Runtime
from objmeta.engine.shards import Shard
from tests.simulation.clock import Process, in_the_world, now

INDEX = "batch.kubernetes.io/job-completion-index"
FAILURES = "batch.kubernetes.io/job-index-failure-count"
JOB_NAME = "batch.kubernetes.io/job-name"
GRACE = 30


class Api:
    """It stands in for `Kube`."""

    def __init__(self, world):
        self._world = world
        self.policies, self.secrets, self.jobs, self.pods = {}, {}, {}, {}
        self.events = []
        self.is_away, self.was_away_at = False, 0
        self.is_missing = lambda secret: False

    async def _call(self, answer):
        await self._world.wire()
        if self.is_away:
            raise KubeError(0, "no answer")
        result = copy.deepcopy(answer())
        await self._world.wire()
        return result

    async def find(self, path):
        def look():
            *_, kind, name = path.split("/")
            if kind == "jobs":
                return name in self.jobs and self.jobs[name].manifest
            if kind == "secrets":
                return not self.is_missing(name) and self.secrets.get(name)
            return self.policies.get(name)

        return await self._call(look) or None

    async def get(self, path, labelSelector=""):  # noqa: N803
        if path.endswith("/pods"):
            bodies = [pod.body for pod in self.pods.values()]
            return await self._call(lambda: {"items": _having(labelSelector, bodies)})
        if not (found := await self.find(path)):
            raise KubeError(404, "not found")
        return found

    async def create(self, path, body):
        def store():
            if path.endswith("/jobs"):
                self.jobs[body["metadata"]["name"]] = Job(self._world, copy.deepcopy(body))
            else:
                self.events.append(body)
                self._world.oracle.told(body["message"])

        return await self._call(store)

    async def patch(self, path, operations):
        def apply():
            *_, parent, last = path.split("/")
            if parent == "pods":
                return last in self.pods and self.pods[last].annotate(operations[0])
            if parent not in self.policies:
                raise KubeError(404, "not found")
            policy = self.policies[parent]
            if policy["metadata"]["uid"] != operations[0]["value"]:
                raise KubeError(422, "the test failed")
            policy["status"] = copy.deepcopy(operations[1]["value"])
            self._world.oracle.saved(policy)
            return self._world.watch(policy)

        return await self._call(apply)

    async def delete(self, path, labelSelector, fieldSelector="", **_):  # noqa: N803
        spared = re.findall(r"metadata\.name!=([^,]+)", fieldSelector)
        await self._call(lambda: self.delete_jobs(labelSelector, spared))

    def delete_jobs(self, selector, spared=()):
        for manifest in _having(selector, [job.manifest for job in self.jobs.values()]):
            if (name := manifest["metadata"]["name"]) not in spared:
                self.jobs.pop(name).collect()

    def running_pods(self):
        return [pod for pod in self.pods.values() if pod.process and not pod.process.is_dead]


def _having(selector, bodies):
    wanted = dict(pair.split("=") for pair in selector.split(","))
    return [body for body in bodies if wanted.items() <= body["metadata"]["labels"].items()]


class Job:
    def __init__(self, world, manifest):
        self._world, self.manifest, self.made_at = world, manifest, now()
        self._pods, self._is_over, self._has_failed = [], False, False
        manifest["status"] = {}
        in_the_world(self._run())

    def collect(self):
        self._is_over = True
        for pod in self._pods:
            pod.delete()

    def update(self):
        phases = [pod.body["status"]["phase"] for pod in self._pods]
        for name, phase in (("ready", "Running"), ("failed", "Failed"), ("succeeded", "Succeeded")):
            self.manifest["status"][name] = phases.count(phase)

    async def _run(self):
        await asyncio.gather(*map(self._run_index, range(self.manifest["spec"]["completions"])))
        ending = "Failed" if self._has_failed else "Complete"
        self.manifest["status"]["conditions"] = [{"type": ending, "status": "True"}]

    async def _run_index(self, index):
        spec = self.manifest["spec"]
        for failures in range(spec["backoffLimitPerIndex"] + 1):
            await asyncio.sleep(10 * failures or 0.1)
            if self._is_over:
                return
            self._pods.append(pod := Pod(self._world, self, index, failures))
            if not (code := await pod.run()):
                return
            if code in spec["podFailurePolicy"]["rules"][0]["onExitCodes"]["values"]:
                self._is_over = True
                for other in self._pods:
                    if other.body["status"]["phase"] in ("Pending", "Running"):
                        other.delete()
                break
        self._has_failed = True


class Pod:
    _numbers = itertools.count()

    def __init__(self, world, job, index, failures):
        self._world, self._job, self.index = world, job, index
        self._template = job.manifest["spec"]["template"]
        job_name = job.manifest["metadata"]["name"]
        self.name = f"{job_name}-{index}-{failures}"
        self._folder = world.folder / str(next(self._numbers))
        self._folder.mkdir()
        self.process, self.is_deleted = None, False
        self._ended = asyncio.get_running_loop().create_future()
        metadata = {
            "name": self.name,
            "labels": self._template["metadata"]["labels"] | {JOB_NAME: job_name},
            "annotations": {INDEX: str(index), FAILURES: str(failures)},
        }
        self.body = {"metadata": metadata, "status": {"phase": "Pending"}}
        world.api.pods[self.name] = self

    def annotate(self, operation):
        name = operation["path"].rpartition("/")[2].replace("~1", "/")
        self.body["metadata"]["annotations"][name] = operation["value"]
        (self._folder / "report").write_text(operation["value"])

    async def run(self):
        await asyncio.sleep(self._world.jitter.uniform(0.5, 4))
        if not self._ended.done():
            self.process, self.body["status"]["phase"] = Process(is_pod=True), "Running"
            self.process.knows_rivals_of = self._job.made_at
            self._job.update()
            self._main = self.process.spawn(self._command())
            self._main.add_done_callback(self._exited)
        code, message = await self._ended
        await asyncio.sleep(0.3)
        self.body["status"] = {
            "phase": "Failed" if code else "Succeeded",
            "containerStatuses": [{"state": {"terminated": {"message": message}}}],
        }
        self._job.update()
        return code

    def kill(self):
        self._end(137, is_killed=True)

    def terminate(self):
        if self.process:
            self._main.cancel()
        asyncio.get_running_loop().call_later(GRACE if self.process else 0, self.kill)

    def delete(self):
        async def go():
            await asyncio.sleep(0.3)
            self.terminate()
            await self._ended
            await asyncio.sleep(self._world.jitter.uniform(0.4, 2))
            self._world.api.pods.pop(self.name, None)

        if not self.is_deleted:
            self.is_deleted = True
            self._world.oracle.deleted_pod(self)
            in_the_world(go())

    async def _command(self):
        shard = Shard(self.index, self._job.manifest["spec"]["completions"])
        return await run_pod(shard, Runtime(self._world.store), self._environment())

    def _environment(self):
        places = {
            "/dev/termination-log": str(self._folder / "termination-log"),
            "/var/run/objmeta/resume": str(self._folder),
            "/var/run/objmeta/credentials": "",
        }
        found = {}
        for variable in self._template["spec"]["containers"][0]["env"]:
            match variable:
                case {"value": text}:
                    value = places.get(text, text)
                case {"valueFrom": {"secretKeyRef": {"name": name, "key": key}}}:
                    value = self._world.api.secrets[name]["stringData"].get(key, "")
                case _:
                    value = self.body["metadata"]["annotations"][FAILURES]
            found[variable["name"]] = value
        return found

    def _exited(self, task):
        self._end(143 if task.cancelled() else task.result(), is_killed=False)

    def _end(self, code, *, is_killed):
        if not self._ended.done():
            file = self._folder / "termination-log"
            if code:
                self._world.oracle.disturbed()
            self._ended.set_result((code, file.read_text()[:4096] if file.exists() else ""))
            if self.process:
                self.process.end(is_killed=is_killed)

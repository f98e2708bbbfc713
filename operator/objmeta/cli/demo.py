"""Implements `objmeta demo`, a scripted tour that needs no cluster and no cloud account.

It runs the real operator in a subprocess, against an embedded Kubernetes API and an emulated
bucket, and checks the outcome of each step.
"""

import os
import secrets
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import httpx
import yaml

from objmeta.cli.failure import CommandError, Exit
from objmeta.sandbox.obs import ACCESS_KEY, SECRET_KEY, EmulatedBucket, ObsEmulator

_TIMEOUT_SECONDS = 30.0
_PAGE = "site/index.html"
_UPLOAD = "site/assets/late.81d3.css"
_SITE = (
    _PAGE,
    "site/about.html",
    "site/assets/app.4f2a.css",
    "site/assets/app.9c1e.js",
    "site/assets/vendor.77b0.js",
    "site/files/Preisübersicht.pdf",
)


def run_demo(*, keep: bool) -> None:
    """Runs the demo. With `keep`, the operator, cluster and bucket stay up until Ctrl-C."""
    try:
        from objmeta.sandbox.cluster import embedded_cluster
    except ModuleNotFoundError as error:
        message = f"the demo needs {error.name}; install the extra, as in pip install '.[demo]'"
        raise CommandError(message) from None
    # SIGTERM is handled like Ctrl-C, so that the clean-up stops the operator's process too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    policy = yaml.safe_load(
        files("objmeta.sandbox").joinpath("static-site.yaml").read_text("utf-8")
    )
    emulator = ObsEmulator()
    bucket = _seed(emulator.create_bucket(policy["spec"]["bucket"]["name"]))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="objmeta-demo-")))
        policy["spec"]["bucket"]["endpoint"] = stack.enter_context(emulator.serve())
        policy["spec"]["interval"] = "2s"
        secret = _secret(policy["spec"]["bucket"]["secretRef"]["name"])
        port = _free_port()
        manifests = folder / "policy.yaml"
        manifests.write_text(yaml.safe_dump_all([secret, policy], sort_keys=False), "utf-8")
        cluster = stack.enter_context(embedded_cluster(folder))
        stack.enter_context(_operator(cluster.kubeconfig, folder / "operator.log", port))

        def status() -> dict[str, Any]:
            return dict(cluster.get(policy).get("status", {}))

        _step(f"A bucket holds a website with wrong headers. objmeta plan -f {manifests.name}:")
        _require(_plan(manifests) == Exit.DIFFERS, "plan found no drift")
        _require(not emulator.writes, "plan wrote to the bucket")

        _step("The policy is applied to the cluster, and the operator fixes the bucket:")
        cluster.apply(secret)
        cluster.apply(policy)
        _show_status(
            _wait_until(
                status, lambda s: s.get("objects", {}).get("corrected") == len(_SITE), "the fix"
            )
        )
        _require(_plan(manifests) == Exit.OK, "drift is left after the fix")
        page = bucket.get(_PAGE)
        assert page
        _require(page.metadata.get("build") == "1234", "a field that no rule names was lost")
        click.echo(
            f"{_PAGE} still has what no rule names: metadata.build = {page.metadata['build']}"
        )

        _step(f"Someone sets Cache-Control: no-store on {_PAGE}. The next pass heals it:")
        declared = page.headers["cache-control"]
        writes_before = len(emulator.writes)
        page.headers["cache-control"] = "no-store"
        healed = _wait_until(status, lambda s: s["objects"]["corrected"] == 1, "the healing")
        _show_status(healed, with_findings=True)
        page = bucket.get(_PAGE)
        _require(
            page is not None and page.headers["cache-control"] == declared, "the page is not healed"
        )
        _require(len(emulator.writes) == writes_before + 1, "more than the one page was written")

        _step(f"With a pass a day, {_UPLOAD} is uploaded, and the store notifies the operator:")
        policy["spec"] |= {
            "interval": "24h",
            "notifications": {"webhook": {"secretRef": {"name": secret["metadata"]["name"]}}},
        }
        cluster.apply(policy)
        listening = _wait_until(
            status,
            lambda s: (
                s["observedGeneration"] == 2 and s.get("notifications", {}).get("webhookPath")
            ),
            "the webhook",
        )
        url = f"http://127.0.0.1:{port}{listening['notifications']['webhookPath']}"
        _show_upload(emulator, bucket, url, secret["stringData"]["token"])
        click.secho(
            "\nDone: each time one object differed, and one write was sent.", fg="green", bold=True
        )
        if keep:
            _run_until_interrupted(manifests, cluster.kubeconfig)


def _show_upload(emulator: ObsEmulator, bucket: EmulatedBucket, url: str, token: str) -> None:
    """Uploads an object, notifies the webhook at `url` as OBS would, and shows the fix."""
    bucket.put(_UPLOAD, b"", {"content-type": "binary/octet-stream"})
    started = time.monotonic()
    requests_before = len(emulator.requests)
    subject = {"bucket": {"name": bucket.name}, "object": {"key": _UPLOAD}}
    event = {"specversion": "1.0", "type": "OBS:DWR:ObjectCreated:PUT", "data": {"obs": subject}}
    reply = httpx.post(url, json=event, params={"token": token}, trust_env=False)
    _require(reply.status_code == 202, "the notification was refused")

    def progress() -> dict[str, Any]:
        uploaded = bucket.get(_UPLOAD)
        assert uploaded
        sent = [seen.method for seen in list(emulator.requests)[requests_before:]]
        return {"sent": sent, **uploaded.headers}

    fixed = _wait_until(progress, lambda p: p["sent"][-2:] == ["PUT", "HEAD"], "the upload's fix")
    _require(fixed["content-type"] == "text/css", "the upload is not fixed")
    click.echo(
        f"{(time.monotonic() - started) * 1000:.0f} ms later, after {', '.join(fixed['sent'])}, it "
        f"has\nContent-Type: {fixed['content-type']}\nCache-Control: {fixed['cache-control']}"
    )


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        return int(placeholder.getsockname()[1])


def _seed(bucket: EmulatedBucket) -> EmulatedBucket:
    """Fills the bucket with a website whose headers are wrong, and returns the bucket."""
    for key in _SITE:
        headers = {"content-type": "binary/octet-stream", "cache-control": "no-cache"}
        bucket.put(key, key.encode(), headers, metadata={"build": "1234"})
    return bucket


def _secret(name: str) -> dict[str, Any]:
    values = {"OBS_ACCESS_KEY_ID": ACCESS_KEY, "OBS_SECRET_ACCESS_KEY": SECRET_KEY}
    values["token"] = secrets.token_hex(16)
    return {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": values}


def _environment(**more: str) -> dict[str, str]:
    """Returns the environment for a subprocess, with the variables in `more` added.

    The user's settings for objmeta are removed and proxies are turned off, because those are meant
    for real buckets.
    """
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith("OBJMETA_")
    }
    return inherited | {"no_proxy": "*", "NO_PROXY": "*"} | more


@contextmanager
def _operator(kubeconfig: Path, log: Path, webhook_port: int) -> Iterator[None]:
    """Runs the operator in a subprocess, and prints its log if a step of the demo fails."""
    command = [sys.executable, "-m", "objmeta", "run", "--namespace", "default"]
    command += ["--address=127.0.0.1", f"--webhook-port={webhook_port}"]
    environment = _environment(KUBECONFIG=str(kubeconfig))
    with (
        log.open("wb") as output,
        subprocess.Popen(command, env=environment, stderr=output) as process,
    ):
        try:
            yield
        except CommandError:
            click.echo(f"The operator's log:\n{log.read_text('utf-8', 'replace')}", err=True)
            raise
        finally:
            process.terminate()


def _plan(manifests: Path) -> int:
    """Runs `objmeta plan` with its output on the terminal, and returns its exit status."""
    command = [sys.executable, "-m", "objmeta", "plan", "-f", str(manifests)]
    return subprocess.run(command, env=_environment(), check=False).returncode


def _wait_until(
    read: Callable[[], dict[str, Any]], predicate: Callable[[dict[str, Any]], bool], what: str
) -> dict[str, Any]:
    """Polls `read` until its value satisfies `predicate`, and returns that value.

    After the timeout the demo fails, with a message that names `what` it waited for.
    """
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while not predicate(status := read()):
        _require(time.monotonic() < deadline, f"the status never showed {what}")
        time.sleep(0.05)
    return status


def _require(condition: bool, failure: str) -> None:
    if not condition:
        raise CommandError(f"the demo failed: {failure}")


def _step(text: str) -> None:
    click.secho(f"\n>>> {text}\n", fg="magenta", bold=True)


def _show_status(status: dict[str, Any], *, with_findings: bool = False) -> None:
    shown = {
        "conditions": [
            {k: c[k] for k in ("type", "status", "reason")} for c in status["conditions"]
        ],
        "objects": status["objects"],
    } | ({"findings": status["findings"]} if with_findings else {})
    click.echo(
        yaml.safe_dump({"status": shown}, default_flow_style=None, sort_keys=False, width=100)
    )


def _run_until_interrupted(manifests: Path, kubeconfig: Path) -> None:
    command = "objmeta" if shutil.which("objmeta") else f"{shlex.quote(sys.executable)} -m objmeta"
    click.echo(f"\nStill running. In another terminal:\n\n  {command} plan -f {manifests}")
    click.echo(f"  {command} inspect -f {manifests} {_PAGE}")
    click.echo(f"\nThe embedded API's kubeconfig is {kubeconfig}. Ctrl-C ends the demo.")
    try:
        threading.Event().wait()
    except KeyboardInterrupt:
        click.echo()

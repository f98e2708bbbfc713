"""Runs in Keystone's own environment: sets up ./keystone.conf and serves it on the given port.

Further arguments go to `keystone-manage bootstrap`. The user of each token issued is appended
to ./logins.
"""

import multiprocessing
import os
import sys

from keystone.cmd import cli
from keystone.server import wsgi
from werkzeug import Request, Response, run_simple

CONFIG = os.path.abspath("keystone.conf")


def manage(*arguments):
    """Runs keystone-manage in a fork: it works once per process, and importing it is slow."""
    argv = ["keystone-manage", "--config-file", CONFIG, *arguments]
    child = multiprocessing.get_context("fork").Process(target=cli.main, args=[argv])
    child.start()
    child.join()
    if child.exitcode:
        sys.exit(f"keystone-manage {arguments[0]} failed")


def recording_logins(keystone):
    @Request.application
    def app(request):
        response = Response.from_app(keystone, request.environ, buffered=True)
        if request.path.rstrip("/") == "/v3/auth/tokens" and response.status_code == 201:
            with open("logins", "a") as logins:
                print(response.json["token"]["user"]["name"], file=logins)
        return response

    return app


def main(port, *bootstrap_arguments):
    manage("db_sync")
    manage("bootstrap", *bootstrap_arguments)
    os.environ["OS_KEYSTONE_CONFIG_FILES"] = CONFIG
    del sys.argv[1:]  # Keystone would read them as its own
    # One request at a time, which is all that sqlite can take.
    run_simple("127.0.0.1", int(port), recording_logins(wsgi.initialize_public_application()))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""A real Varnish and a real nginx before a bucket that anybody may read."""

import os
import signal
import socket
from contextlib import contextmanager, suppress
from types import SimpleNamespace

from tests.servers.install import NGINX_PURGE_MODULE, USER_ENV, debian_tool
from tests.servers.processes import LOOPBACK, LoggedProcess, reserved_port, scratch_folder

_VCL = """vcl 4.1;
backend default {{ .host = "{host}"; .port = "{port}"; }}
sub vcl_recv {{
    if (req.method == "PURGE") {{
        if (req.http.Authorization != "Bearer {token}") {{ return (synth(403)); }}
        return ({purge});
    }}
}}
sub vcl_backend_fetch {{ set bereq.url = "/{bucket}" + regsub(bereq.url, "/$", "/index.html"); }}
sub vcl_backend_response {{ set beresp.ttl = {ttl}s; set beresp.grace = 0s; set beresp.keep = 1d; }}
"""
# PURGE has a location of its own: with `proxy_cache_purge PURGE`, Debian's module crashes.
_NGINX = """load_module {module};
daemon off; master_process off; pid {folder}/pid; error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path {folder}/1; proxy_temp_path {folder}/2; fastcgi_temp_path {folder}/3;
    uwsgi_temp_path {folder}/4; scgi_temp_path {folder}/5;
    proxy_cache_path {folder}/cache keys_zone=site:1m;
    map $request_uri $path {{ ~^/purge(/.*)$ $1; default $request_uri; }}
    map $request_uri $key {{ ~^(?<folder>.*/)$ ${{folder}}index.html; default $request_uri; }}
    server {{
        listen {listen};
        location / {{
            proxy_pass http://{host}:{port}/{bucket}$key;
            proxy_cache site; proxy_cache_key $http_host$path;
            proxy_cache_valid 200 {ttl}s; proxy_cache_revalidate on;
            proxy_ignore_headers Cache-Control Vary;
        }}
        location /purge/ {{
            if ($http_authorization != "Bearer {token}") {{ return 403; }}
            {purge};
        }}
    }}
}}
"""
TOKEN = "the-caches-own-token"


@contextmanager
def run_cache(kind, store_url, bucket, *, ttl=86400, purges=True):
    """Without `purges`, it answers PURGE with 200 and does nothing."""
    host, port = store_url.removeprefix("http://").split(":")
    values = {"host": host, "port": port, "bucket": bucket, "ttl": ttl, "token": TOKEN}
    with scratch_folder(kind) as folder, reserved_port() as own_port:
        listen, config = f"{LOOPBACK}:{own_port}", folder / "config"
        spec = {"provider": "http", "url": f"http://{listen}/", "secretRef": {"name": "cdn"}}
        if kind == "varnish":
            config.write_text(_VCL.format(purge="purge" if purges else "synth(200)", **values))
            command = [debian_tool("varnishd"), "-F", "-j", "none", "-n", folder / "work"]
            command += ["-a", listen, "-T", "none", "-f", config, "-s", "malloc,32m"]
        else:
            purge = "proxy_cache_purge site $http_host$path" if purges else "return 200"
            values |= {"module": NGINX_PURGE_MODULE, "folder": folder, "listen": listen}
            config.write_text(_NGINX.format(purge=purge, **values))
            command = [debian_tool("nginx"), "-e", "stderr", "-p", folder, "-c", config]
            spec["endpoint"] = f"http://{listen}/purge/"
        with LoggedProcess(kind, command, folder, {"PATH": USER_ENV["PATH"]}) as server:
            try:
                server.wait_until(lambda: _listens(own_port))
                yield SimpleNamespace(port=own_port, spec=spec, url=f"http://{listen}")
            finally:
                with suppress(ProcessLookupError):  # so that Varnish ends its worker too
                    os.kill(server.process.pid, signal.SIGTERM)
                    server.process.wait(30)


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0

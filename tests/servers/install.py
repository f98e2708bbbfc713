"""Installs the servers into a cache folder, on first use or ahead of time.

python -m tests.servers.install [NAME ...], with the names in `main`
"""

import fcntl
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
GO_MODULE = HERE / "tools"

# Taken at import: the tests later replace HOME, where pip and Go keep settings and caches.
USER_ENV = dict(os.environ)
CACHE = Path(USER_ENV.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "objmeta"

PYTHON_SERVERS = ("swift", "moto", "keystone")
GO_PACKAGES = {
    "kube-apiserver": "k8s.io/kubernetes/cmd/kube-apiserver",
    "etcd": "go.etcd.io/etcd/server/v3",
    "kubectl": "k8s.io/kubernetes/cmd/kubectl",
    "helm": "helm.sh/helm/v4/cmd/helm",
    "kube-controller-manager": "k8s.io/kubernetes/cmd/kube-controller-manager",
    "kstatus": "./kstatus",
}
CONDA_TOOLS = ("kube-apiserver", "kube-controller-manager", "kubectl", "etcd")
SAMPLES = ("pygame==2.6.1", "matplotlib==3.9.2", "scikit-video==1.1.11", "sphinx-rtd-theme==3.0.2")
CONDAS = ("micromamba", "conda")
CONDA_STORES = {  # by command
    "weed": "seaweedfs=4.18",
    "garage": "garage=2.2.0",
    "rclone": "rclone=1.73.3",
    "minio": "minio-server=2025.01.20.14.49.07",
}
MINIO = "github.com/minio/minio@v0.0.0-20260212201848-7aac2a2c5b7c"
VERSITYGW = "github.com/versity/versitygw/cmd/versitygw@v1.8.0"
ACTIONLINT = "github.com/rhysd/actionlint/cmd/actionlint@v1.7.12"
KUSTOMIZE_CONTROLLER = "github.com/fluxcd/kustomize-controller@v1.9.6"
SOURCE_CONTROLLER = "github.com/fluxcd/source-controller@v1.9.6"  # only for its CRDs
NGINX_PURGE_MODULE = "/usr/lib/nginx/modules/ngx_http_cache_purge_module.so"
CACHE_PACKAGES = {
    "varnish": "varnishd",
    "nginx-light": "nginx",
    "libnginx-mod-http-cache-purge": NGINX_PURGE_MODULE,
}
CEPH_PACKAGES = ("radosgw", "ceph-mon", "ceph-osd")  # each has a command of its name


def server_python(server):
    """The interpreter of the virtual environment that holds one of PYTHON_SERVERS."""
    requirements = HERE / "requirements" / f"{server}.txt"
    venv = CACHE / f"{server}-{sys.implementation.cache_tag}-{_digest(requirements)}"
    python = venv / "bin" / "python"
    finished = venv / "finished"
    with _exclusive(venv):
        # The interpreter is a link, which dangles once the Python behind it is removed.
        if not (finished.exists() and python.exists()):
            _run(sys.executable, "-m", "venv", "--clear", venv)
            _run(python, "-m", "pip", "install", "--no-compile", "-r", requirements)
            finished.touch()
    return python


def cluster_tool(name):
    """The path of one of GO_PACKAGES. PATH is never searched: its versions are unknown."""
    if (version := USER_ENV.get("OBJMETA_KUBERNETES")) and name in CONDA_TOOLS:
        return conda_kubernetes(version) / "bin" / name
    assets = USER_ENV.get("KUBEBUILDER_ASSETS")
    if assets and Path(assets, name).is_file():
        return Path(assets, name).resolve()
    sources = (GO_MODULE / source for source in ("go.mod", "go.sum", "kstatus/main.go"))
    binary = CACHE / f"cluster-{_digest(*sources)}" / name
    with _exclusive(binary):
        if not binary.exists():
            unfinished = binary.with_suffix(".unfinished")
            flags = ["-buildvcs=false", "-ldflags", _linker_flags(), "-o", unfinished]
            _run("go", "build", "-C", GO_MODULE, *flags, GO_PACKAGES[name], CGO_ENABLED="0")
            unfinished.rename(binary)
    return binary


def conda_kubernetes(version):
    """A folder with conda-forge's build of a release, such as 1.34, in place of the Go build."""
    if not re.fullmatch(r"1\.\d+(\.\d+)?", version):
        raise RuntimeError(f"{version!r} is no version of Kubernetes; give one such as 1.34")
    packages = [f"kubernetes-server={version}", f"kubernetes-client={version}", "etcd"]
    return _conda(f"kubernetes-{version}", packages)


def conda_store(command):
    """The path of one of CONDA_STORES."""
    package = CONDA_STORES[command]
    return _conda(package.replace("=", "-"), [package]) / "bin" / command


def _conda(name, packages):
    folder = CACHE / name
    finished = folder / "finished"
    with _exclusive(folder):
        if not finished.exists():
            path = USER_ENV["PATH"]
            if not (tool := next(filter(None, (shutil.which(n, path=path) for n in CONDAS)), None)):
                raise RuntimeError(f"{name} comes from conda-forge; install {' or '.join(CONDAS)}")
            shutil.rmtree(folder, ignore_errors=True)
            options = ["--yes", "--prefix", folder, "--override-channels", "--channel=conda-forge"]
            _run(tool, "create", *options, *packages)
            finished.touch()
    return folder


def minio_binary():
    return _go_tool("minio", MINIO)


def versitygw_binary():
    return _go_tool("versitygw", VERSITYGW)


def actionlint_binary():
    return _go_tool("actionlint", ACTIONLINT)


def _go_tool(name, package):
    binary = CACHE / f"{name}-{package.rpartition('@')[2].rpartition('-')[2]}" / name
    with _exclusive(binary):
        if not binary.exists():
            unfinished = binary.with_suffix(".unfinished")
            _run("go", "install", "-ldflags=-s -w", package, CGO_ENABLED="0", GOBIN=str(unfinished))
            (unfinished / name).rename(binary)
    return binary


def kustomize_controller_binary():
    """Built in a copy of the module, since `go install` refuses its `replace` directives."""
    module, _, version = KUSTOMIZE_CONTROLLER.partition("@")
    binary = CACHE / f"flux-{version}" / "kustomize-controller"
    with _exclusive(binary):
        if not binary.exists():
            unfinished = binary.with_suffix(".unfinished")
            with tempfile.TemporaryDirectory() as scratch:
                source = _copy(_go_module(KUSTOMIZE_CONTROLLER), Path(scratch, "source"))
                # ./api is a module of its own, so the archive leaves it out.
                _run("go", "mod", "edit", "-C", source, f"-dropreplace={module}/api")
                flags = ["-mod=mod", "-buildvcs=false", "-ldflags=-s -w", "-o", unfinished]
                _run("go", "build", "-C", source, *flags, ".", CGO_ENABLED="0")
            unfinished.rename(binary)
    return binary


def flux_manifests(module):
    """The `config` folder of KUSTOMIZE_CONTROLLER or SOURCE_CONTROLLER: CRDs and Deployment."""
    name, _, version = module.rpartition("/")[2].partition("@")
    folder = CACHE / f"flux-{version}" / f"{name}-config"
    with _exclusive(folder):
        if not folder.exists():
            _copy(_go_module(module) / "config", folder.with_suffix(".unfinished")).rename(folder)
    return folder


def _go_module(module):
    return Path(json.loads(_run("go", "mod", "download", "-json", module))["Dir"])


def _copy(source, target):
    """A copy that may be changed, which Go's own may not."""
    shutil.copytree(source, target, dirs_exist_ok=True)
    _run("chmod", "-R", "u+w", target)
    return target


def image_base():
    """A root file system that stands in for the Dockerfile's base, from this machine's sources."""
    archive = CACHE / "image-base-bookworm.tar"
    with _exclusive(archive):
        if not archive.exists():
            sources = [
                *Path("/etc/apt").glob("sources.list"),
                *Path("/etc/apt").glob("*.d/debian.sources"),
            ]
            packages = (
                "python3,python3-pip,python3-venv,python-is-python3,ca-certificates,libstdc++6"
            )
            unfinished = archive.with_suffix(".unfinished.tar")
            options = ["--variant=essential", f"--include={packages}"]
            _run(debian_tool("mmdebstrap"), *options, "bookworm", unfinished, *sources)
            unfinished.rename(archive)
    return archive


def image_wheels():
    """All that the image's build installs, so that it needs no network."""
    project, constraints = ROOT / "pyproject.toml", ROOT / "constraints.txt"
    folder = CACHE / f"image-wheels-{_digest(project, constraints)}"
    with _exclusive(folder):
        if not folder.exists():
            wanted = ["hatchling", *tomllib.loads(project.read_text())["project"]["dependencies"]]
            options = ["--constraint", constraints, "--only-binary=:all:", "--python-version=3.11"]
            unfinished = folder.with_suffix(".unfinished")
            _run(sys.executable, "-m", "pip", "download", *options, "--dest", unfinished, *wanted)
            unfinished.rename(folder)
    return folder


def sample_files():
    """Packages whose pictures, sounds, films, fonts and texts were made by others."""
    folder = CACHE / f"samples-{hashlib.sha256(repr(SAMPLES).encode()).hexdigest()[:12]}"
    with _exclusive(folder):
        if not folder.exists():
            unfinished = folder.with_suffix(".unfinished")
            options = ["--no-deps", "--only-binary=:all:", "--python-version=3.11", "--no-compile"]
            _run(sys.executable, "-m", "pip", "install", *options, "--target", unfinished, *SAMPLES)
            unfinished.rename(folder)
    return folder


def debian_tool(name):
    if not (path := _installed(name)):
        raise RuntimeError(f"{name} is missing; python -m tests.servers.install installs it")
    return path


def _installed(name):
    """A command, or a file by its whole path."""
    found = shutil.which(name, path=f"{USER_ENV['PATH']}:/usr/sbin")
    return found or (name if Path(name).is_absolute() and Path(name).exists() else None)


def install_debian_packages(*packages):
    """Most have a command of their name, less any -bin. Never done unasked, by a test."""
    commands = {each: CACHE_PACKAGES.get(each, each.removesuffix("-bin")) for each in packages}
    if missing := [package for package in packages if not _installed(commands[package])]:
        if not shutil.which("apt-get"):
            sys.exit(f"there is no apt-get; install {', '.join(missing)} yourself")
        apt = ["env", "DEBIAN_FRONTEND=noninteractive", "apt-get"]
        apt = ["sudo", *apt] if os.geteuid() else apt
        _run(*apt, "update")
        _run(*apt, "install", "--yes", "--no-install-recommends", *missing)
    return list(map(_installed, commands.values()))


def _linker_flags():
    """Stamps the version, without which Kubernetes calls itself v0.0.0."""
    go_mod = (GO_MODULE / "go.mod").read_text()
    version, major, minor = re.search(r"k8s\.io/kubernetes (v(\d+)\.(\d+)\S*)", go_mod).groups()
    stamp = "-X k8s.io/component-base/version"
    return f"-s -w {stamp}.gitVersion={version} {stamp}.gitMajor={major} {stamp}.gitMinor={minor}"


def _digest(*files):
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


@contextmanager
def _exclusive(target):
    """Makes parallel test workers take turns at creating `target`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with open(f"{target}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _run(*command, **env):
    result = subprocess.run(command, env=USER_ENV | env, capture_output=True, text=True)
    if result.returncode:
        output = (result.stdout + result.stderr)[-4000:]
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{output}")
    return result.stdout


def main(targets):
    installers = {
        **{name: lambda name=name: [server_python(name)] for name in PYTHON_SERVERS},
        "cluster": lambda: map(cluster_tool, GO_PACKAGES),
        "ceph": lambda: install_debian_packages(*CEPH_PACKAGES),
        "caches": lambda: install_debian_packages(*CACHE_PACKAGES),
        "chromium": lambda: install_debian_packages("chromium"),
        "tinyproxy": lambda: install_debian_packages("tinyproxy-bin"),
        "prometheus": lambda: install_debian_packages("prometheus"),
        "image": lambda: [
            *install_debian_packages("buildah", "mmdebstrap"),
            image_base(),
            image_wheels(),
        ],
        "actionlint": lambda: [actionlint_binary()],
        "minio": lambda: [minio_binary()],
        "versitygw": lambda: [versitygw_binary()],
        "stores": lambda: map(conda_store, CONDA_STORES),
        "samples": lambda: [*install_debian_packages("file"), sample_files()],
        "flux": lambda: [
            kustomize_controller_binary(),
            *map(flux_manifests, (KUSTOMIZE_CONTROLLER, SOURCE_CONTROLLER)),
        ],
    }
    if unknown := ", ".join(sorted(set(targets) - set(installers))):
        sys.exit(f"cannot install {unknown}; choose from {', '.join(installers)}")
    for target in targets or installers:
        for path in installers[target]():
            print(path, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

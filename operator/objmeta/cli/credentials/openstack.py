"""Reads the credentials of the cloud that OS_CLOUD names from OpenStack's configuration files.

Those files are clouds.yaml, secure.yaml and clouds-public.yaml.
"""

import asyncio
import os
from pathlib import Path
from typing import Any

import yaml

from objmeta.policy.documents import MAX_FILE_BYTES
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import AbsentCredentialsError

# A setting becomes the variable OS_<NAME>. These settings are renamed first.
_RENAMED_SETTINGS = {
    "token": "auth_token",
    "default_domain": "default_domain_id",
    "object_store_endpoint_override": "storage_url",
    "object_store_interface": "interface",
    "object_store_region_name": "region_name",
}


def cloud_to_use(environment: Credentials) -> str | None:
    """Returns OS_CLOUD, or None if other variables are a complete login and so take precedence."""
    has_secret = environment.get("OS_PASSWORD", "OS_APPLICATION_CREDENTIAL_SECRET")
    is_complete_login = environment.get("ST_AUTH", "OS_AUTH_TOKEN") or (
        has_secret and environment.get("OS_AUTH_URL")
    )
    return None if is_complete_login else environment.get("OS_CLOUD")


async def read_cloud(name: str) -> Credentials:
    """Returns the cloud's settings as credentials, under the names of the OS_* variables."""
    return await asyncio.to_thread(_read_cloud, name)


def _read_cloud(name: str) -> Credentials:
    file = _find_file("clouds", "OS_CLIENT_CONFIG_FILE")
    if not file:
        raise _invalid("OS_CLOUD is set, but no clouds.yaml is found; see OS_CLIENT_CONFIG_FILE")
    settings = _cloud_settings(file, "clouds", name)
    if not settings:
        raise _invalid(f"{file} has no cloud {name} under `clouds`; check OS_CLOUD")
    settings |= _cloud_settings(_find_file("secure", "OS_CLIENT_SECURE_FILE"), "clouds", name)
    if profile := settings.get("profile"):
        settings = _cloud_settings(_find_file("clouds-public"), "public-clouds", profile) | settings
    if not settings.keys() & {"auth_url", "object_store_endpoint_override"}:
        raise _invalid(f"{file}: the cloud {name} has no auth.auth_url; add it")
    # Renamed settings go last, so that a setting for the object store overrides the general one.
    ordered = sorted(settings.items(), key=lambda item: item[0] in _RENAMED_SETTINGS)
    values = {f"OS_{_RENAMED_SETTINGS.get(key, key).upper()}": value for key, value in ordered}
    # People often leave the password out of the file and export it instead.
    secrets = ("OS_PASSWORD", "OS_APPLICATION_CREDENTIAL_SECRET")
    if not values.keys() & {*secrets, "OS_AUTH_TOKEN"}:
        values |= {each: os.environ.get(each, "") for each in secrets}
    if region := os.environ.get("OS_REGION_NAME"):
        values["OS_REGION_NAME"] = region
    in_region = values.get("OS_REGION_NAME", "")
    for each in ("OS_AUTH_URL", "OS_STORAGE_URL"):
        if "{region_name}" in values.get(each, "") and not in_region:
            raise _invalid(f"{file}: the cloud {name} uses {{region_name}}; set OS_REGION_NAME")
        values[each] = values.get(each, "").replace("{region_name}", in_region)
    return Credentials(values, f"the cloud {name} of {file}")


def _find_file(stem: str, variable: str = "") -> Path | None:
    """Returns the path in the environment variable, or else the first file in the usual folders."""
    if given := os.environ.get(variable):
        return Path(given)
    config = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    folders = (Path(), config / "openstack", Path("/etc/openstack"))
    files = (folder / f"{stem}.{end}" for folder in folders for end in ("yaml", "yml", "json"))
    return next(filter(os.path.isfile, files), None)


def _cloud_settings(file: Path | None, section: str, name: str) -> dict[str, str]:
    """Returns one cloud's settings from the file, merged with those of its `auth` and its region.

    The result is empty if there is no file, or no such cloud in that section of it.
    """
    found = _load(file) if file else None
    for part in (section, name):
        found = found.get(part) if isinstance(found, dict) else None
    if not isinstance(found, dict):
        return {}
    settings = _flat(found)
    # An item of `regions` is a name, or a mapping with a name and settings of its own. The first
    # item is the default region.
    listed = found["regions"] if isinstance(found.get("regions"), list) else []
    regions = [each if isinstance(each, dict) else {"name": each} for each in listed]
    wanted = os.environ.get("OS_REGION_NAME") or settings.get("region_name")
    matching = [each for each in regions if wanted in (None, each.get("name"))]
    if matching:
        region = matching[0]
        settings |= _flat({"region_name": region.get("name")}) | _flat(region.get("values"))
    return settings


def _flat(found: Any) -> dict[str, str]:
    """Returns the non-empty text settings, including those under `auth`, with `_` for `-`."""
    if not isinstance(found, dict):
        return {}
    settings = found | (found["auth"] if isinstance(found.get("auth"), dict) else {})
    return {
        str(key).replace("-", "_"): value
        for key, value in settings.items()
        if isinstance(value, str) and value
    }


class _TextLoader(yaml.SafeLoader):
    """Loads scalars other than null as text, so a password like 0123 or `no` stays as written."""

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        is_text = isinstance(node, yaml.ScalarNode) and not node.tag.endswith(":null")
        return node.value if is_text else super().construct_object(node, deep)


def _load(file: Path) -> Any:
    try:
        with file.open("rb") as content:
            text = content.read(MAX_FILE_BYTES + 1)
        if len(text) > MAX_FILE_BYTES:
            raise _invalid(f"{file} is over the limit of {MAX_FILE_BYTES >> 20} MiB")
        return yaml.load(text, _TextLoader)
    except OSError as error:
        raise _invalid(f"{file}: {error.strerror}") from None
    except (yaml.YAMLError, RecursionError) as error:
        # The error's own text is not shown, because it quotes the file, which holds secrets.
        mark = getattr(error, "problem_mark", None)
        line = f":{mark.line + 1}" if mark else ""
        raise _invalid(f"{file}{line}: is not valid YAML; mend it") from None


def _invalid(message: str) -> AbsentCredentialsError:
    return AbsentCredentialsError("InvalidCredentials", message)

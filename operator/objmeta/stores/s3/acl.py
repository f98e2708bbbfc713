"""An object's ACL, as the headers that give a copy the same one."""

from collections.abc import Mapping
from typing import NamedTuple

from objmeta.stores.errors import UnsafeChangeError
from objmeta.stores.protocol import ObjectState
from objmeta.stores.rest import xml

GRANT_PREFIX = "x-amz-grant-"
FULL_CONTROL = f"{GRANT_PREFIX}full-control"

_PERMISSIONS = ("FULL_CONTROL", "READ", "READ_ACP", "WRITE", "WRITE_ACP")
_GRANTEE_KINDS = {"ID": "id", "URI": "uri", "EmailAddress": "emailAddress"}


class Acl(NamedTuple):
    headers: dict[str, str]
    is_private: bool  # the owner alone has rights, which is what a copy gets by default


def parse_acl(body: bytes) -> Acl:
    document = xml.parse(body, "AccessControlPolicy", "the ACL")
    grantees: dict[str, set[str]] = {}
    for grant in document.iterfind("{*}AccessControlList/{*}Grant"):
        permission = grant.findtext("{*}Permission", "")
        names = [
            f'{kind}="{name}"'
            for element, kind in _GRANTEE_KINDS.items()
            if (name := grant.findtext(f"{{*}}Grantee/{{*}}{element}"))
            and name.isprintable()
            and '"' not in name
        ]
        if names and permission in _PERMISSIONS:
            grantees.setdefault(permission, set()).add(names[0])
        elif permission != "FULL_CONTROL" or document.findtext("{*}Owner/{*}ID"):
            # Only a store without ACLs may leave its one grantee, the owner, unnamed.
            raise UnsafeChangeError("AclUnreadable", "the ACL has a grant that cannot be resent")
    owner = document.findtext("{*}Owner/{*}ID", "")
    owner_alone = {"FULL_CONTROL": {f'id="{owner}"'}}
    headers = {
        GRANT_PREFIX + permission.lower().replace("_", "-"): ", ".join(sorted(names))
        for permission, names in grantees.items()
    }
    return Acl(headers, grantees in ({}, owner_alone))


def grants_in(values: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in values.items() if name.startswith(GRANT_PREFIX)}


def private_owner(state: ObjectState) -> str | None:
    """The id of the owner, if the ACL names nobody else."""
    grantee = None if state.is_shared else state.kept.get(FULL_CONTROL)
    return grantee and grantee.removeprefix("id=").strip('"')

"""An object's ACL, as the headers that give a copy the same one."""

from typing import NamedTuple

from objmeta.stores.errors import UnsafeChangeError
from objmeta.stores.rest import xml

GRANT_PREFIX = "x-amz-grant-"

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
    owner_alone = {"FULL_CONTROL": {f'id="{document.findtext("{*}Owner/{*}ID")}"'}}
    headers = {
        GRANT_PREFIX + permission.lower().replace("_", "-"): ", ".join(sorted(names))
        for permission, names in grantees.items()
    }
    return Acl(headers, grantees in ({}, owner_alone))

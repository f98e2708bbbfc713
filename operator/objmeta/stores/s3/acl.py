"""This module turns an object's ACL into the headers that give a copy the same ACL, and back."""

import re
from collections.abc import Mapping
from typing import NamedTuple
from xml.sax.saxutils import escape

from objmeta.stores.errors import UnsafeChangeError
from objmeta.stores.protocol import ObjectState
from objmeta.stores.rest import xml

GRANT_PREFIX = "x-amz-grant-"
FULL_CONTROL = f"{GRANT_PREFIX}full-control"

_PERMISSIONS = ("FULL_CONTROL", "READ", "READ_ACP", "WRITE", "WRITE_ACP")
_GRANTEE_KINDS = {"ID": "id", "URI": "uri", "EmailAddress": "emailAddress"}
_GRANTEE_TYPES = {"id": "CanonicalUser", "uri": "Group", "emailAddress": "AmazonCustomerByEmail"}
_NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
_TYPE = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type'


class Acl(NamedTuple):
    """An object's ACL, as `x-amz-grant-*` headers."""

    headers: dict[str, str]
    is_private: bool  # whether only the owner has rights, as a copy has by default
    owner: str = ""


def parse_acl(body: bytes) -> Acl:
    """Parses an ACL. Raises UnsafeChangeError if it has a grant that no header can express."""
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
    return Acl(headers, grantees in ({}, owner_alone), owner)


def acl_document(owner: str, grants: Mapping[str, str]) -> bytes:
    """Renders grant headers as the body of a PutObjectAcl.

    That call takes the headers too, but some servers accept them and then ignore them.
    """
    elements = {kind: element for element, kind in _GRANTEE_KINDS.items()}
    listed = "".join(
        f'<Grant><Grantee {_TYPE}="{_GRANTEE_TYPES[kind]}">'
        f"<{elements[kind]}>{escape(name)}</{elements[kind]}></Grantee>"
        f"<Permission>{header.removeprefix(GRANT_PREFIX).upper().replace('-', '_')}</Permission>"
        "</Grant>"
        for header, grantees in grants.items()
        for kind, name in re.findall(r'(id|uri|emailAddress)="([^"]*)"', grantees)
    )
    return (
        f'<AccessControlPolicy xmlns="{_NAMESPACE}"><Owner><ID>{escape(owner)}</ID></Owner>'
        f"<AccessControlList>{listed}</AccessControlList></AccessControlPolicy>"
    ).encode()


def grants_in(values: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in values.items() if name.startswith(GRANT_PREFIX)}


def private_owner(state: ObjectState) -> str | None:
    """Returns the id of the object's owner if the ACL names nobody else, and else None."""
    grantee = None if state.is_shared else state.kept.get(FULL_CONTROL)
    return grantee and grantee.removeprefix("id=").strip('"')

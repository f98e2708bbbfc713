"""This module works out which permissions a refused copy needed, for the error message."""

import re
from collections.abc import Mapping

from objmeta.stores.s3.acl import GRANT_PREFIX
from objmeta.stores.s3.copying import ENCRYPTION, LEGAL_HOLD, LOCK_MODE

# AWS says why it refuses, to a caller of the same organisation.
_NAMED_ACTION = re.compile(rb"not authorized to perform: ((?:s3|kms):[A-Za-z]{1,64})")
_PUBLIC_BLOCKED = "the Block Public Access setting to allow public ACLs, as the object has one"


def names_other_than_acl(refusal: bytes) -> bool:
    """Whether the body of a refusal names a missing action other than s3:PutObjectAcl."""
    named = _NAMED_ACTION.search(refusal)
    return named is not None and named[1] != b"s3:PutObjectAcl"


def needed_by_copy(sent: Mapping[str, str], has_tags: bool, refusal: bytes) -> str:
    """Names the permission that the refusal asks for, or else all that the copy may need."""
    if named := _NAMED_ACTION.search(refusal):
        return named[1].decode()
    if b"BlockPublicAcls" in refusal:
        return _PUBLIC_BLOCKED
    grants = "".join(value for name, value in sent.items() if name.startswith(GRANT_PREFIX))
    tagging = "s3:GetObjectTagging and s3:PutObjectTagging"
    needs = {
        "s3:PutObject": True,
        "s3:PutObjectAcl": grants,
        _PUBLIC_BLOCKED: "/global/" in grants,
        tagging: has_tags,
        "kms:Decrypt and kms:GenerateDataKey": "kms" in sent.get(ENCRYPTION, ""),
        "s3:PutObjectRetention": LOCK_MODE in sent,
        "s3:PutObjectLegalHold": LEGAL_HOLD in sent,
    }
    # A HEAD shows no annotations, and no tags to those who may not read them.
    unseen = "annotations, s3:GetObjectAnnotation and s3:PutObjectAnnotation"
    if not has_tags:
        unseen += f", and for any tags, {tagging}"
    return f"{', '.join(need for need, applies in needs.items() if applies)}; for any {unseen}"

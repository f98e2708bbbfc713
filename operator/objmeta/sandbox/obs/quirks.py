"""Defines switches for the behaviour that OBS's documentation leaves open."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Quirks:
    """Chooses how the emulator behaves where the documentation can be read in two ways.

    Each comment says what happens when its switch is true. Each default is the likelier reading,
    but a client has to be right under every setting.
    """

    # REPLACE_NEW with some custom keys drops the ones that were not sent.
    replace_new_drops_custom: bool = False
    # REPLACE_NEW with no custom keys drops them all.
    replace_new_drops_custom_when_none_sent: bool = False
    # REPLACE leaves the standard headers that were not sent, so they cannot be removed.
    replace_keeps_standard_headers: bool = False
    # An object with no stored Content-Type shows binary/octet-stream.
    default_content_type: bool = False
    # An edit moves Last-Modified to the present.
    edit_touches_last_modified: bool = False
    # In a versioned bucket, editing the current version adds a new one.
    edit_makes_version: bool = False
    # REPLACE drops the tags, unless x-obs-tagging resends them.
    replace_drops_tags: bool = False
    # REPLACE drops the object's own expiry, unless x-obs-expires resends it.
    replace_drops_expiry: bool = False
    # A restored archive accepts any edit, not just one that changes its class.
    restored_is_editable: bool = False
    # An edit may name a version that is no longer current.
    old_version_is_editable: bool = False
    # Editing an SSE-C object takes its key, as reading it does.
    edit_needs_sse_c_key: bool = False
    # An edit may move an object to DEEP_ARCHIVE or INTELLIGENT_TIERING.
    edit_accepts_more_classes: bool = True
    # Errors in reply to HEAD have no x-obs-error-code, leaving only the status.
    head_errors_lack_code: bool = False
    # Reads show Content-Disposition: attachment whatever is stored, except on a custom domain.
    forces_attachment: bool = False
    # Listings neither URL-encode nor echo EncodingType.
    ignores_encoding_type: bool = False
    # An edit whose If-Match names another ETag fails with 412.
    edit_honours_if_match: bool = False
    # Editing an SSE-KMS object fails with 405.
    edit_refuses_kms: bool = False
    # Editing an appendable object fails with 405.
    edit_refuses_appendable: bool = False
    # An SSE-C key sent for an object that has none is ignored rather than refused with 400.
    ignores_needless_sse_c_key: bool = False
    # A stale security token gives 400 ExpiredToken rather than 403 InvalidAccessKeyId.
    stale_token_is_bad_request: bool = False
    # Tag keys and values may have 128 and 255 characters rather than 36 and 43.
    allows_longer_tags: bool = False

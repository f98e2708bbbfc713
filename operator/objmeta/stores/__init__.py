"""This package puts OBS, S3 and Swift behind one protocol, `protocol.Store`."""

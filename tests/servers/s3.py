"""The S3 side of a test server."""

import os

import boto3
import botocore.config
import botocore.loaders
import botocore.session

_LOADER = botocore.loaders.Loader()  # Reading the models is most of a new client's cost.


class S3Endpoint:
    def __init__(self, url, access_key, secret_key, ca_file=None):
        self.url = url
        self._ca_file = ca_file
        self.s3_env = {"AWS_ACCESS_KEY_ID": access_key, "AWS_SECRET_ACCESS_KEY": secret_key}
        if ca_file:
            self.s3_env["OBJMETA_CA_CRT"] = ca_file.read_text()

    def s3(self, **config):
        return self.client("s3", **config)

    def client(self, service, region="us-east-1", **config):
        """A path-style client that ignores the user's AWS profiles and credentials."""
        # Each tuple is (name in the config file, environment variable, default, converter).
        no_profiles = {
            "profile": (None, None, None, None),
            "config_file": (None, None, os.devnull, None),
            "credentials_file": (None, None, os.devnull, None),
        }
        session = botocore.session.Session(no_profiles)
        session.register_component("data_loader", _LOADER)
        return boto3.Session(botocore_session=session).client(
            service,
            endpoint_url=self.url,
            verify=self._ca_file and str(self._ca_file),
            region_name=region,
            aws_access_key_id=self.s3_env["AWS_ACCESS_KEY_ID"],
            aws_secret_access_key=self.s3_env["AWS_SECRET_ACCESS_KEY"],
            config=botocore.config.Config(
                s3={"addressing_style": "path"},
                proxies={},
                retries={"mode": "standard", "total_max_attempts": 1},
                defaults_mode="legacy",  # "auto" would ask the instance metadata service
                **config,
            ),
        )

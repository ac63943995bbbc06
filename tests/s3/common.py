"""What the tests have in common. `tests/s3.rs` starts the gateway and sets the environment."""

import contextlib
import datetime
import http.client
import json
import os
import random
import subprocess
import types
import unittest
import urllib.parse
import uuid
from xml.etree import ElementTree

import boto3
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.exceptions import ClientError

MIB = 1 << 20
URL = os.environ["AWS_ENDPOINT_URL"]


def client(signature="s3v4", **keys):
    config = Config(signature_version=signature, max_pool_connections=32)
    return boto3.client("s3", config=config, **keys)


s3 = client()


def noise(seed, length):
    return random.Random(seed).randbytes(length)


def in_days(days):
    return datetime.datetime.now(datetime.UTC).replace(microsecond=0) + datetime.timedelta(days=days)


def surety(*arguments, code=0, input=None):
    command = [os.environ["SURETY"], *arguments]
    done = subprocess.run(command, input=input, capture_output=True, check=False)
    assert done.returncode == code, done.stderr
    return done.stdout


def used_bytes():
    return json.loads(surety("status", "--json"))["used_bytes"]


def sign(method, path, headers=None, payload="UNSIGNED-PAYLOAD", region="us-east-1"):
    """The headers of a signed request, with `payload` as its x-amz-content-sha256."""
    request = AWSRequest(method, URL + path, headers)
    signer = S3SigV4Auth(boto3.Session().get_credentials(), "s3", region)
    signer.payload = lambda _: payload
    signer.add_auth(request)
    return dict(request.headers)


def connect():
    return contextlib.closing(http.client.HTTPConnection(urllib.parse.urlsplit(URL).netloc))


def fetch(path, headers=None):
    """A signed GET: the status, the headers and the body."""
    with connect() as connection:
        connection.request("GET", path, headers=sign("GET", path, headers))
        response = connection.getresponse()
        return response.status, response.headers, response.read()


def send(method, path, headers=None, body=b"", hang_up=False):
    """The status, and S3's error code or else the body."""
    with connect() as connection:
        connection.request(method, path.removeprefix(URL), body, headers or {})
        if hang_up:
            connection.sock.shutdown(1)
        response = connection.getresponse()
        content = response.read()
    if response.status < 400:
        return response.status, content
    return response.status, ElementTree.fromstring(content).findtext("Code")


class Case(unittest.TestCase):
    """Each test has a bucket of its own, unless the class names one."""

    bucket = None
    # For create_bucket. With None, the bucket is a plain folder, as all those of release 1 are.
    creation = types.MappingProxyType({})

    def setUp(self):
        if self.bucket:
            return
        self.bucket = f"b{uuid.uuid4().hex}"
        if self.creation is None:
            surety("put", "-", f"{self.bucket}/first", input=b"")
            self.call("delete_object", "first")
            surety("prune", self.bucket, "--keep-last", "1")
        else:
            s3.create_bucket(Bucket=self.bucket, **self.creation)

    def versioning(self, status="Enabled"):
        self.call("put_bucket_versioning", VersioningConfiguration={"Status": status})

    def versions(self, size=1000):
        """Each one's key and id, after a `-` if it is a delete marker, and a `*` if it is the latest."""
        return sorted(
            f"{item['Key']} {sign}{'*' * item['IsLatest']}{item['VersionId']}"
            for page in self.pages("list_object_versions", size)
            for kind, sign in [("Versions", ""), ("DeleteMarkers", "-")]
            for item in page.get(kind, [])
        )

    def has_versions(self, *expected):
        for size in [1, 1000]:
            self.assertEqual(self.versions(size), sorted(expected))

    def call(self, operation, key=None, **arguments):
        arguments |= {"Key": key} if key else {}
        return getattr(s3, operation)(Bucket=self.bucket, **arguments)

    def put(self, key, body=b"", **arguments):
        return self.call("put_object", key, Body=body, **arguments)

    def get(self, key, **arguments):
        return self.call("get_object", key, **arguments)["Body"].read()

    def pages(self, operation, size=1000, **arguments):
        paginator = s3.get_paginator(operation)
        config = {"PageSize": size}
        return list(paginator.paginate(Bucket=self.bucket, PaginationConfig=config, **arguments))

    def keys(self):
        pages = self.pages("list_objects_v2")
        return [item["Key"] for page in pages for item in page.get("Contents", [])]

    def begin(self, key, **arguments):
        upload = self.call("create_multipart_upload", key, **arguments)
        return {"Key": key, "UploadId": upload["UploadId"]}

    def part(self, upload, number, body, **arguments):
        """Uploads a part, and returns its line for the completion."""
        stored = self.call("upload_part", **upload, PartNumber=number, Body=body, **arguments)
        names = [name for name in stored if name.startswith(("ETag", "ChecksumCRC", "ChecksumSHA"))]
        return {"PartNumber": number} | {name: stored[name] for name in names}

    def complete(self, upload, parts, **arguments):
        listed = {"Parts": parts}
        return self.call("complete_multipart_upload", **upload, MultipartUpload=listed, **arguments)

    @contextlib.contextmanager
    def refused(self, status, code=None):
        """Gives a dictionary, which gets the response's headers."""
        headers = {}
        with self.assertRaises(ClientError) as caught:
            yield headers
        response = caught.exception.response
        headers |= response["ResponseMetadata"]["HTTPHeaders"]
        found = (response["ResponseMetadata"]["HTTPStatusCode"], response["Error"]["Code"])
        self.assertEqual(found, (status, code or str(status)), response["Error"])

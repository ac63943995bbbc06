"""What the tests have in common. `tests/s3.rs` starts the gateway and sets the environment."""

import contextlib
import http.client
import json
import os
import random
import subprocess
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


def surety(*arguments, code=0, input=None):
    command = [os.environ["SURETY"], *arguments]
    done = subprocess.run(command, input=input, capture_output=True, check=False)
    assert done.returncode == code, done.stderr
    return done.stdout


def used_bytes():
    return json.loads(surety("status", "--json"))["used_bytes"]


def sign(method, path, headers=None, payload="UNSIGNED-PAYLOAD"):
    """The headers of a signed request, with `payload` as its x-amz-content-sha256."""
    request = AWSRequest(method, URL + path, headers)
    signer = S3SigV4Auth(boto3.Session().get_credentials(), "s3", "us-east-1")
    signer.payload = lambda _: payload
    signer.add_auth(request)
    return dict(request.headers)


def connect():
    return contextlib.closing(http.client.HTTPConnection(urllib.parse.urlsplit(URL).netloc))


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

    def setUp(self):
        if not self.bucket:
            self.bucket = f"b{uuid.uuid4().hex}"
            s3.create_bucket(Bucket=self.bucket)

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
        with self.assertRaises(ClientError) as caught:
            yield
        response = caught.exception.response
        found = (response["ResponseMetadata"]["HTTPStatusCode"], response["Error"]["Code"])
        self.assertEqual(found, (status, code or str(status)), response["Error"])

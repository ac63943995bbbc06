"""Before and after `kill -9`. As a program, it puts objects until that fails, and prints their keys."""

import contextlib
import itertools
import os
import pathlib
import sys
from concurrent.futures import ThreadPoolExecutor

from botocore.exceptions import BotoCoreError
from common import MIB, Case, noise, s3

BUCKET = "crashes"


def body(key):
    return noise(key, 3000)


class Before(Case):
    bucket = BUCKET

    def test_an_upload_begins(self):
        self.call("create_bucket")
        self.assertIn("ETag", self.part(self.begin("long"), 1, noise(1, 5 * MIB)))


class After(Case):
    bucket = BUCKET

    def test_all_is_there(self):
        keys = self.keys()
        self.assertLessEqual(set(pathlib.Path("acknowledged").read_text().split()), set(keys))
        with ThreadPoolExecutor(8) as pool:
            self.assertTrue(list(pool.map(self.get, keys)) == [body(key) for key in keys])

        [listed] = self.call("list_multipart_uploads")["Uploads"]
        upload = {"Key": "long", "UploadId": listed["UploadId"]}
        [first] = self.call("list_parts", **upload)["Parts"]
        self.complete(upload, [{"PartNumber": 1, "ETag": first["ETag"]}, self.part(upload, 2, b"end")])
        self.assertTrue(self.get("long") == noise(1, 5 * MIB) + b"end")


def write(writer):
    with contextlib.suppress(BotoCoreError):
        for number in itertools.count():
            key = f"{sys.argv[1]}/{writer}/{number}"
            s3.put_object(Bucket=BUCKET, Key=key, Body=body(key))
            os.write(1, f"{key}\n".encode())


if __name__ == "__main__":
    with ThreadPoolExecutor(32) as writers:
        list(writers.map(write, range(32)))

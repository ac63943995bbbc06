"""Buckets, objects, conditions and versions."""

import base64
import datetime
import hashlib
import zlib
from concurrent.futures import ThreadPoolExecutor

from botocore.exceptions import ClientError
from common import MIB, Case, noise, s3, surety, used_bytes

PAST = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC)


def etag(body):
    return f'"{hashlib.md5(body).hexdigest()}"'


class Buckets(Case):
    def test_a_bucket_comes_and_goes(self):
        with self.refused(409, "BucketAlreadyOwnedByYou"):
            self.call("create_bucket")
        with self.refused(400, "InvalidBucketName"):
            s3.create_bucket(Bucket="No_Good")
        self.assertIsNone(self.call("get_bucket_location")["LocationConstraint"])
        self.put("k")
        with self.refused(409, "BucketNotEmpty"):
            self.call("delete_bucket")
        self.call("delete_object", "k")
        self.call("head_bucket")
        self.begin("unfinished")
        self.call("delete_bucket")
        with self.refused(404):
            self.call("head_bucket")
        for operation in ["put_object", "get_object", "delete_object", "create_multipart_upload"]:
            with self.refused(404, "NoSuchBucket"):
                self.call(operation, "k")
        with self.refused(404, "NoSuchBucket"):
            self.keys()

        self.call("create_bucket", CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})
        self.assertEqual(self.call("get_bucket_location")["LocationConstraint"], "eu-west-1")
        self.assertNotIn("Uploads", self.call("list_multipart_uploads"))

    def test_top_level_folders_are_buckets(self):
        for name in ["top/f", "top-2/deep/f", "top.file"]:
            surety("put", "-", name, input=b"x")
        pages = s3.get_paginator("list_buckets").paginate(Prefix="top", MaxBuckets=1)
        names = [[bucket["Name"] for bucket in page["Buckets"]] for page in pages]
        self.assertEqual(names, [["top"], ["top-2"]])
        s3.delete_object(Bucket="top", Key="f")
        s3.head_bucket(Bucket="top")
        with self.refused(409, "BucketAlreadyExists"):
            s3.create_bucket(Bucket="top.file")


class Objects(Case):
    def test_bodies_of_every_size_come_back_with_their_md5_and_crc(self):
        for length in [0, 1, 300_000, 25 * MIB]:
            body = noise(length, length)
            self.assertEqual(self.put("k", body)["ETag"], etag(body))
            got = self.call("get_object", "k")
            crc = base64.b64encode(zlib.crc32(body).to_bytes(4)).decode()
            self.assertEqual((got["ETag"], got["ChecksumCRC32"]), (etag(body), crc))
            self.assertTrue(got["Body"].read() == body == surety("get", f"{self.bucket}/k", "-"))

    def test_ranges(self):
        body = noise(1, MIB)
        self.put("k", body)
        for text, first, end in [("5-9", 5, 10), ("-3", MIB - 3, MIB), ("7-", 7, MIB), ("9-9999999", 9, MIB)]:
            for operation in ["head_object", "get_object"]:
                got = self.call(operation, "k", Range=f"bytes={text}")
                self.assertEqual(got["ResponseMetadata"]["HTTPStatusCode"], 206)
                self.assertEqual(got["ContentRange"], f"bytes {first}-{end - 1}/{MIB}")
            self.assertTrue(got["Body"].read() == body[first:end])
        self.put("empty")
        for key, text in [("k", f"{MIB}-"), ("empty", "0-"), ("empty", "-1")]:
            with self.refused(416, "InvalidRange"):
                self.get(key, Range=f"bytes={text}")

    def test_metadata_is_kept_copied_and_replaced(self):
        described = {
            "ContentType": "text/html; charset=utf-8",
            "ContentEncoding": "gzip",
            "ContentDisposition": 'attachment; filename="a b"',
            "ContentLanguage": "de",
            "CacheControl": "no-store",
            "Metadata": {"one": "<1>", "empty": ""},
        }
        self.put("k", noise(1, 2 * MIB), **described)
        before, source = used_bytes(), {"Bucket": self.bucket, "Key": "k"}
        self.call("copy_object", "copy", CopySource=source)
        self.assertLess(used_bytes() - before, 8192)
        for key in ["k", "copy"]:
            head = self.call("head_object", key)
            self.assertEqual({name: head[name] for name in described}, described)
        with self.refused(400, "InvalidRequest"):
            self.call("copy_object", "k", CopySource=source)
        self.call("copy_object", "k", CopySource=source, MetadataDirective="REPLACE", Metadata={"two": "2"})
        got = self.call("get_object", "k", ResponseContentLanguage="fr")
        found = [got[name] for name in ["Metadata", "ContentType", "ContentLanguage", "ETag"]]
        self.assertEqual(found, [{"two": "2"}, "binary/octet-stream", "fr", head["ETag"]])
        self.assertTrue(got["Body"].read() == noise(1, 2 * MIB))
        with self.refused(400, "MetadataTooLarge"):
            self.put("k", Metadata={"long": "x" * 2048})

    def test_another_devices_writes_show_at_once_and_without_a_stale_digest(self):
        self.put("k", b"0123456789", ContentType="text/plain")
        surety("splice", f"{self.bucket}/k", "--offset", "2", "--delete", "5")
        got = self.call("get_object", "k")
        self.assertEqual((got["Body"].read(), got["ContentType"]), (b"01789", "text/plain"))
        self.assertRegex(got["ETag"], '^"[0-9a-f]{32}-1"$')
        surety("rm", f"{self.bucket}/k")
        with self.refused(404, "NoSuchKey"):
            self.get("k")

    def test_conditions_on_reads(self):
        tag, source = self.put("k", b"body")["ETag"], {"Bucket": self.bucket, "Key": "k"}
        time = self.call("head_object", "k")["LastModified"]
        for status, conditions in [
            (200, {"IfMatch": tag, "IfUnmodifiedSince": PAST}),
            (200, {"IfNoneMatch": '"other"', "IfModifiedSince": time}),
            (200, {"IfModifiedSince": PAST, "IfUnmodifiedSince": time}),
            (304, {"IfNoneMatch": tag}),
            (304, {"IfModifiedSince": time}),
            (412, {"IfMatch": '"other"'}),
            (412, {"IfUnmodifiedSince": PAST}),
        ]:
            on_source = {f"CopySource{name}": value for name, value in conditions.items()}
            if status == 200:
                self.assertEqual(self.get("k", **conditions), b"body")
                self.call("copy_object", "copy", CopySource=source, **on_source)
                continue
            with self.refused(status):
                self.call("head_object", "k", **conditions)
            with self.refused(status, "PreconditionFailed" if status == 412 else None):
                self.get("k", **conditions)
            with self.refused(412, "PreconditionFailed"):
                self.call("copy_object", "copy", CopySource=source, **on_source)

    def test_of_racing_conditional_writes_one_wins(self):
        def race(round, **condition):
            def write(number):
                try:
                    return self.put("k", b"%d %d" % (round, number), **condition)["ETag"]
                except ClientError as error:
                    return error.response["Error"]["Code"]

            with ThreadPoolExecutor(16) as pool:
                outcomes = sorted(pool.map(write, range(16)))
            self.assertEqual(outcomes, [etag(self.get("k"))] + ["PreconditionFailed"] * 15)
            return outcomes[0]

        with self.refused(404, "NoSuchKey"):
            self.put("k", IfMatch='"any"')
        first = race(1, IfNoneMatch="*")
        second = race(2, IfMatch=first)
        with self.refused(412, "PreconditionFailed"):
            self.call("delete_object", "k", IfMatch=first)
        self.call("delete_object", "k", IfMatch=second)
        self.assertEqual(self.keys(), [])

    def test_deleting_many(self):
        for key in ["a", "b", "kept"]:
            self.put(key)
        listed = [{"Key": key} for key in ["a", "b", "b", "never"]] + [{"Key": "kept", "VersionId": "x"}]
        done = self.call("delete_objects", Delete={"Objects": listed})
        self.assertEqual([item["Key"] for item in done["Deleted"]], ["a", "b", "b", "never"])
        self.assertEqual(
            [(item["Key"], item["Code"]) for item in done["Errors"]], [("kept", "InvalidArgument")]
        )
        self.assertEqual(self.keys(), ["kept"])
        self.assertNotIn(
            "Deleted", self.call("delete_objects", Delete={"Objects": listed[:1], "Quiet": True})
        )
        with self.refused(400, "MalformedXML"):
            self.call("delete_objects", Delete={"Objects": listed[:1] * 1001})


class Folder(Case):
    creation = None

    def test_it_has_versions_without_being_asked(self):
        self.assertEqual(self.call("get_bucket_versioning")["Status"], "Enabled")
        self.assertNotIn("VersionId", self.call("delete_object", "never"))
        old, new = (self.put("k", body)["VersionId"] for body in [b"old", b"new"])
        marker = self.call("delete_object", "k")["VersionId"]
        other = self.put("k/other")["VersionId"]
        for size in [1, 2, 3, 9]:
            pages = self.pages("list_object_versions", size)
            items = [
                item
                for page in pages
                for kind in ["DeleteMarkers", "Versions"]
                for item in page.get(kind, [])
            ]
            self.assertEqual(
                [(item["Key"], item["VersionId"], item["IsLatest"], item.get("Size")) for item in items],
                [
                    ("k", marker, True, None),
                    ("k", new, False, 3),
                    ("k", old, False, 3),
                    ("k/other", other, True, 0),
                ],
            )
        self.assertEqual(self.call("head_object", "k", VersionId=old)["ETag"], etag(b"old"))
        self.assertEqual(self.get("k", VersionId=old), surety("get", f"{self.bucket}/k", "-", "--at", old))
        for status, code, version in [
            (405, "MethodNotAllowed", marker),
            (404, "NoSuchVersion", other),
            (400, "InvalidArgument", "x"),
        ]:
            with self.refused(status, code):
                self.get("k", VersionId=version)
        self.call("copy_object", "k", CopySource={"Bucket": self.bucket, "Key": "k", "VersionId": old})
        self.assertEqual(self.get("k"), b"old")
        self.call("delete_objects", Delete={"Objects": [{"Key": "k"}, {"Key": "k/other"}]})
        self.call("delete_bucket")

    def test_its_ids_outlast_a_change_of_state(self):
        old = self.put("k", b"old")["VersionId"]
        self.versioning("Suspended")
        self.put("k", b"new")
        self.has_versions(f"k {old}", "k *null")
        self.assertEqual(self.get("k", VersionId=old), b"old")

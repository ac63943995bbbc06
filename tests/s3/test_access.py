"""Access keys. `tests/s3_locks.rs` writes their file: each is for `own`, and named by its rights."""

import contextlib

from botocore.exceptions import ClientError
from common import MIB, URL, Case, client, connect, in_days, s3, send

KEY = {"Key": "k"}
UPLOAD = KEY | {"UploadId": "none"}
RULE = {"Status": "Enabled", "Prefix": "none", "Expiration": {"Days": 9}}
RETENTION = {"Mode": "GOVERNANCE", "RetainUntilDate": in_days(1)}
READING = [
    "head_object",
    "get_object",
    "get_object_tagging",
    "get_object_acl",
    "get_object_retention",
    "get_object_legal_hold",
]
LISTING = ["list_objects", "list_objects_v2", "list_object_versions", "list_multipart_uploads"]
SETTINGS = ["get_bucket_tagging", "get_bucket_acl", "get_bucket_lifecycle_configuration"]
OPERATIONS = [
    *(
        ("", name, {})
        for name in [
            "head_bucket",
            "get_bucket_location",
            "get_bucket_versioning",
            "get_object_lock_configuration",
        ]
    ),
    *(("read", name, KEY) for name in READING),
    *(("read", name, {}) for name in LISTING + SETTINGS),
    ("read", "get_object_attributes", KEY | {"ObjectAttributes": ["ETag"]}),
    *(("write", name, KEY) for name in ["put_object", "create_multipart_upload", "delete_object_tagging"]),
    *(
        ("write", name, UPLOAD)
        for name in ["list_parts", "complete_multipart_upload", "abort_multipart_upload"]
    ),
    *(("write", name, {}) for name in ["create_bucket", "delete_bucket_tagging"]),
    ("write", "upload_part", UPLOAD | {"PartNumber": 1}),
    ("write", "put_object_tagging", KEY | {"Tagging": {"TagSet": []}}),
    ("write", "put_bucket_tagging", {"Tagging": {"TagSet": []}}),
    ("write", "put_object_acl", KEY | {"ACL": "private"}),
    ("write", "put_bucket_acl", {"ACL": "private"}),
    ("write", "put_object_retention", KEY | {"Retention": RETENTION}),
    ("write", "put_object_legal_hold", KEY | {"LegalHold": {"Status": "ON"}}),
    ("write", "put_object_lock_configuration", {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled"}}),
    ("write", "put_bucket_versioning", {"VersioningConfiguration": {"Status": "Enabled"}}),
    ("read write", "copy_object", {"Key": "copy", "CopySource": "own/k"}),
    ("delete", "delete_object", {"Key": "never", "VersionId": "null"}),
    ("delete", "delete_objects", {"Delete": {"Objects": [{"Key": "never"}]}}),
    ("delete", "delete_bucket", {}),
    ("write delete", "put_bucket_lifecycle_configuration", {"LifecycleConfiguration": {"Rules": [RULE]}}),
    ("write delete", "delete_bucket_lifecycle", {}),
]


def key(rights):
    return client(aws_access_key_id=rights, aws_secret_access_key=f"secret-{rights}")


def is_denied(call, **arguments):
    try:
        call(**arguments)
    except ClientError as error:
        return error.response["ResponseMetadata"]["HTTPStatusCode"] == 403
    return False


class Access(Case):
    bucket = "own"

    def setUp(self):
        for bucket in ["own", "other"]:
            with contextlib.suppress(ClientError):
                s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=bucket == "own")
            s3.put_object(Bucket=bucket, Key="k", Body=bucket.encode())

    def test_each_key_is_refused_exactly_what_lies_outside_its_rights(self):
        for rights in ["read", "write", "delete", "read-write-delete"]:
            own = key(rights)
            self.assertEqual([bucket["Name"] for bucket in own.list_buckets()["Buckets"]], ["own"])
            for needed, operation, arguments in OPERATIONS:
                is_allowed = set(needed.split()) <= set(rights.split("-"))
                found = [
                    is_denied(getattr(own, operation), Bucket=name, **arguments)
                    for name in ["own", "other", "absent"]
                ]
                self.assertEqual(found, [not is_allowed, True, True], (rights, operation))

    def test_a_copy_and_a_url_have_the_rights_of_their_key(self):
        upload = self.begin("copy")
        for rights, source in [
            ("read-write-delete", "other/k"),
            ("read-write-delete", "absent/k"),
            ("write", "own/k"),
        ]:
            self.assertTrue(is_denied(key(rights).copy_object, Bucket="own", Key="copy", CopySource=source))
            self.assertTrue(
                is_denied(
                    key(rights).upload_part_copy, Bucket="own", **upload, PartNumber=1, CopySource=source
                )
            )
        for status, method, bucket in [
            (200, "GET", "own"),
            (403, "GET", "other"),
            (403, "PUT", "own"),
            (403, "DELETE", "own"),
        ]:
            url = key("read").generate_presigned_url(f"{method.lower()}_object", {"Bucket": bucket} | KEY)
            self.assertEqual(send(method, url)[0], status)
        for path in ["../other/k", "/other/k"]:
            self.assertEqual(
                send("GET", key("read").generate_presigned_url("get_object", {"Bucket": "own", "Key": path}))[
                    0
                ],
                404,
            )

    def test_locks_are_lifted_only_with_that_right(self):
        own, bucket = key("read-write-delete"), {"Bucket": "own"}
        version = bucket | KEY | {"VersionId": self.put("k")["VersionId"]}
        own.put_object_retention(**version, Retention=RETENTION)
        self.assertTrue(is_denied(own.delete_object, **version, BypassGovernanceRetention=True))
        own.put_object_legal_hold(**version, LegalHold={"Status": "ON"})
        self.assertTrue(is_denied(own.put_object_legal_hold, **version, LegalHold={"Status": "OFF"}))
        plain = {"ObjectLockEnabled": "Enabled"}
        default = {"Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 1}}}
        own.put_object_lock_configuration(**bucket, ObjectLockConfiguration=plain | default)
        self.assertTrue(is_denied(own.put_object_lock_configuration, **bucket, ObjectLockConfiguration=plain))
        soon = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": in_days(0.1)}
        for rights, has_default in [("write", True), ("write-unlock", False)]:
            key(rights).put_object(**bucket, Key="soon", **soon)
            until = self.call("head_object", "soon")["ObjectLockRetainUntilDate"]
            self.assertEqual(until > in_days(0.5), has_default)
        key("write-unlock").put_object_lock_configuration(**bucket, ObjectLockConfiguration=plain)
        key("write-unlock").put_object_legal_hold(**version, LegalHold={"Status": "OFF"})

    def test_bodies_that_never_end_from_a_key_that_only_reads_hold_no_put_up(self):
        url = key("read").generate_presigned_url("get_object", {"Bucket": "own"} | KEY).removeprefix(URL)
        with contextlib.ExitStack() as stack:
            for _ in range(4):
                connection = stack.enter_context(connect())
                connection.request("GET", url, headers={"transfer-encoding": "chunked"})
                connection.send(b"1\r\nx\r\n")
            self.put("k", bytes(MIB))
        self.assertEqual(send("GET", url, body=bytes(MIB)), (400, "EntityTooLarge"))

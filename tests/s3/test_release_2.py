"""The bucket that `tests/releases/make` stored with release 2."""

import unittest

from botocore.exceptions import ClientError
from common import s3


def call(operation, **arguments):
    return getattr(s3, operation)(Bucket="locked", **arguments)


class Stored(unittest.TestCase):
    def test_the_locked_version_is_under_its_marker_with_all_that_was_said_of_it(self):
        listed = call("list_object_versions", Prefix="kept")
        [marker], [version] = listed["DeleteMarkers"], listed["Versions"]
        self.assertTrue(marker["IsLatest"])
        kept = {"Key": "kept", "VersionId": version["VersionId"]}
        got = call("get_object", **kept)
        self.assertEqual(got["Body"].read(), b"object\n")
        self.assertEqual((got["ContentType"], got["Metadata"]), ("text/plain", {"owner": "cy"}))
        self.assertEqual(got["ObjectLockMode"], "COMPLIANCE")
        self.assertEqual(got["ObjectLockRetainUntilDate"].year, 2100)
        self.assertEqual(got["ObjectLockLegalHoldStatus"], "ON")
        tags = call("get_object_tagging", **kept)["TagSet"]
        self.assertEqual(tags, [{"Key": "kind", "Value": "test"}])
        with self.assertRaisesRegex(ClientError, "AccessDenied"):
            call("delete_object", BypassGovernanceRetention=True, **kept)

    def test_the_bucket_has_its_settings(self):
        self.assertEqual(call("get_bucket_versioning")["Status"], "Enabled")
        rule = call("get_object_lock_configuration")["ObjectLockConfiguration"]["Rule"]
        self.assertEqual(rule, {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 1}})
        self.assertEqual(call("get_bucket_tagging")["TagSet"], [{"Key": "team", "Value": "ops"}])
        [rule] = call("get_bucket_lifecycle_configuration")["Rules"]
        self.assertEqual((rule["ID"], rule["Expiration"]), ("scratch", {"Days": 7}))

    def test_an_object_keeps_its_parts_and_an_upload_can_be_finished(self):
        self.assertEqual(call("head_object", Key="parts", PartNumber=1)["PartsCount"], 1)
        [listed] = call("list_multipart_uploads")["Uploads"]
        upload = {"Key": "unfinished", "UploadId": listed["UploadId"]}
        [part] = call("list_parts", **upload)["Parts"]
        parts = {"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]}
        call("complete_multipart_upload", MultipartUpload=parts, **upload)
        self.assertEqual(call("get_object", Key="unfinished")["Body"].read(), b"object\n")

"""A full quota, lesser roles, and lost blocks. `tests/s3.rs` sets the scene for each class."""

import http.client
import pathlib
import urllib.request

from common import MIB, Case, in_days, noise, s3, surety


class Quota(Case):
    bucket = "shared"

    def test_writes_fail_and_removals_work(self):
        self.call("create_bucket")
        self.put("big", noise(1, 8 * MIB))
        for length in [3 * MIB, 40 * MIB]:
            with self.refused(403, "QuotaExceeded"):
                self.put("more", noise(2, length))
        self.assertEqual(self.keys(), ["big"])
        surety("admin", "tenant", "set", "al", "--quota", "1KiB")
        self.assertTrue(self.get("big") == noise(1, 8 * MIB))
        self.call("delete_object", "big")
        surety("prune", "--keep-last", "1")
        surety("admin", "tenant", "set", "al", "--quota", "10MiB")
        self.put("more", noise(2, 3 * MIB))


class AppendKey(Case):
    bucket = "shared"

    def test_it_adds_and_its_deletes_free_nothing(self):
        upload = self.begin("../added")
        self.complete(upload, [self.part(upload, 1, b"part")])
        self.call("abort_multipart_upload", **self.begin("aborted"))
        marker = self.call("delete_object", "more")["VersionId"]
        self.has_versions("../added *null", "more null", f"more -*{marker}")
        with self.refused(403, "AccessDenied"):
            self.call("delete_object", "more", VersionId=marker)
        done = self.call("delete_objects", Delete={"Objects": [{"Key": "more", "VersionId": "null"}]})
        self.assertEqual(done["Errors"][0]["Code"], "AccessDenied")
        rule = {"Status": "Enabled", "Prefix": "", "Expiration": {"Days": 1}}
        with self.refused(403, "AccessDenied"):
            self.call("put_bucket_lifecycle_configuration", LifecycleConfiguration={"Rules": [rule]})

        surety("prune", "--keep-last", "1", "--home", "al")
        self.assertTrue(self.get("more", VersionId="null") == noise(2, 3 * MIB))

    def test_it_adds_to_locks_and_takes_none_away(self):
        self.bucket = "locked"
        self.call("create_bucket", ObjectLockEnabledForBucket=True)
        self.put("k", ObjectLockLegalHoldStatus="ON")
        longer = {"Mode": "GOVERNANCE", "RetainUntilDate": in_days(9)}
        shorter = longer | {"RetainUntilDate": in_days(1)}
        for retention in [shorter, longer]:
            self.call("put_object_retention", "k", Retention=retention)
        with self.refused(403, "AccessDenied"):
            self.call("put_object_retention", "k", Retention=shorter, BypassGovernanceRetention=True)
        with self.refused(403, "AccessDenied"):
            self.call("put_object_legal_hold", "k", LegalHold={"Status": "OFF"})
        self.assertEqual(self.call("get_object_retention", "k")["Retention"], longer)

    def test_it_hides_a_key_and_puts_another_in_its_place(self):
        self.bucket = "hidden"
        self.call("create_bucket")
        self.versioning()
        self.put("k", b"good")
        self.call("delete_object", "k")
        self.put("k", b"bad")


class CleaningUp(Case):
    bucket = "hidden"

    def test_what_an_append_key_has_hidden_outlasts_the_deletion_of_its_other_versions(self):
        bad, good = (item["VersionId"] for item in self.call("list_object_versions")["Versions"])
        self.call("delete_object", "k", VersionId=bad)
        for _ in range(2):
            surety("prune", "--keep-last", "1")
        self.assertEqual((self.keys(), self.get("k", VersionId=good)), ([], b"good"))


class ReadKey(Case):
    bucket = "shared"

    def test_it_only_reads(self):
        self.assertEqual((self.keys(), self.get("../added")), (["../added"], b"part"))
        self.assertNotIn("Uploads", self.call("list_multipart_uploads"))
        for length in [1, 25 * MIB]:
            with self.refused(403, "AccessDenied"):
                self.put("k", bytes(length))


class Loss(Case):
    bucket = "lost"

    def test_a_read_fails_or_stops_short(self):
        with self.refused(500, "InternalError"):
            self.get("small")
        original = pathlib.Path("large").read_bytes()
        self.assertEqual(self.get("large", Range="bytes=0-9"), original[:10])
        url = s3.generate_presigned_url("get_object", {"Bucket": self.bucket, "Key": "large"})
        with self.assertRaises(http.client.IncompleteRead) as caught, urllib.request.urlopen(url) as response:
            response.read()
        self.assertTrue(caught.exception.partial and original.startswith(caught.exception.partial))

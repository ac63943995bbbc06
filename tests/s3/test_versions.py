"""Versioning: its three states, null versions, delete markers, and deleting by version."""

import json

from common import MIB, Case, noise, s3, surety, used_bytes


class Versions(Case):
    def store(self, key, body=b""):
        return self.put(key, body)["VersionId"]

    def test_a_new_bucket_has_only_null_versions(self):
        self.assertNotIn("Status", self.call("get_bucket_versioning"))
        for body in [b"old", b"new"]:
            self.assertNotIn("VersionId", self.put("k", body))
        self.assertNotIn("VersionId", self.call("head_object", "k"))
        self.has_versions("k *null")
        self.assertEqual(self.get("k", VersionId="null"), b"new")
        self.assertNotIn("DeleteMarker", self.call("delete_object", "k"))
        self.has_versions()
        self.put("k")
        self.call("delete_object", "k", VersionId="null")
        self.has_versions()
        self.call("delete_bucket")
        self.call("create_bucket")
        self.versioning()
        self.has_versions()

    def test_a_key_has_one_null_version_through_all_states(self):
        self.put("k", b"unset")
        self.versioning()
        kept = self.store("k", b"enabled")
        self.has_versions("k null", f"k *{kept}")
        self.versioning("Suspended")
        self.assertEqual(self.call("get_bucket_versioning")["Status"], "Suspended")
        self.assertNotIn("VersionId", self.put("k", b"suspended"))
        self.has_versions("k *null", f"k {kept}")
        deleted = self.call("delete_object", "k")
        self.assertEqual((deleted["VersionId"], deleted["DeleteMarker"]), ("null", True))
        self.has_versions("k -*null", f"k {kept}")
        self.call("delete_object", "k", VersionId="null")
        self.has_versions(f"k *{kept}")
        self.assertEqual(self.get("k"), b"enabled")
        with self.refused(400, "MalformedXML"):
            self.versioning("Disabled")

    def test_a_delete_while_suspended_takes_the_place_of_an_older_null_marker(self):
        self.versioning("Suspended")
        self.put("k")
        self.call("delete_object", "k")
        self.versioning()
        kept = self.store("k")
        self.has_versions("k -null", f"k *{kept}")
        self.versioning("Suspended")
        self.call("delete_object", "k")
        self.has_versions("k -*null", f"k {kept}")
        self.versioning()
        self.assertTrue(self.call("delete_object", "k", VersionId="null")["DeleteMarker"])
        self.has_versions(f"k *{kept}")

    def test_delete_markers(self):
        self.versioning()
        stored = self.store("k", b"body")
        first, second, lone = (self.call("delete_object", key)["VersionId"] for key in ["k", "k", "never"])
        self.has_versions(f"k {stored}", f"k -{first}", f"k -*{second}", f"never -*{lone}")
        with self.refused(404, "NoSuchKey") as headers:
            self.get("k")
        self.assertEqual((headers["x-amz-delete-marker"], headers["x-amz-version-id"]), ("true", second))
        with self.refused(405, "MethodNotAllowed") as headers:
            self.get("k", VersionId=first)
        self.assertLessEqual({"x-amz-delete-marker", "last-modified"}, headers.keys())
        with self.refused(400, "InvalidRequest"):
            self.call("copy_object", "c", CopySource={"Bucket": self.bucket, "Key": "k", "VersionId": first})
        with self.refused(412, "PreconditionFailed"):
            self.call("delete_object", "k", IfMatch="*")
        self.assertTrue(self.call("delete_object", "k", VersionId=second)["DeleteMarker"])
        self.assertEqual(self.keys(), [])
        self.call("delete_object", "k", VersionId=first)
        self.assertEqual(self.call("head_object", "k")["VersionId"], stored)
        self.call("delete_object", "k", VersionId=stored)
        surety("prune")
        self.has_versions(f"never -*{lone}")
        with self.refused(409, "BucketNotEmpty"):
            self.call("delete_bucket")
        self.call("delete_object", "never", VersionId=lone)
        self.call("delete_bucket")

    def test_deleting_the_latest_brings_back_the_one_before_in_the_vault_too(self):
        self.versioning()
        ids = [self.store("k", b"%d" % number) for number in range(4)]
        listed = [{"Key": "k", "VersionId": id} for id in [ids[3], ids[2], ids[2], "999999"]]
        self.assertEqual(len(self.call("delete_objects", Delete={"Objects": listed})["Deleted"]), 4)
        self.has_versions(f"k {ids[0]}", f"k *{ids[1]}")
        self.assertEqual(surety("get", f"{self.bucket}/k", "-"), b"1")
        with self.refused(404, "NoSuchVersion"):
            self.get("k", VersionId=ids[3])
        surety("prune", self.bucket, "--keep-last", "2")
        self.has_versions(f"k {ids[0]}", f"k *{ids[1]}")
        surety("prune", self.bucket, "--keep-last", "1")
        self.has_versions(f"k *{ids[1]}")
        self.assertEqual(self.get("k", VersionId=ids[1]), b"1")
        self.call("delete_object", "k", VersionId=ids[1])
        surety("get", f"{self.bucket}/k", "-", code=1)

    def test_a_prune_frees_what_was_deleted_for_good_and_nothing_else(self):
        self.versioning()
        ids = [self.store("k", noise(number, 2 * MIB)) for number in range(3)]
        self.call("delete_object", "k", VersionId=ids[1])
        surety("prune", self.bucket, "--keep-within", "1h")
        self.assertTrue(surety("get", f"{self.bucket}/k", "-", "--at", ids[1]) == noise(1, 2 * MIB))
        before = used_bytes()
        self.assertEqual(json.loads(surety("prune", self.bucket, "--json"))["versions_dropped"], 1)
        self.assertAlmostEqual(before - used_bytes(), 2 * MIB, delta=MIB // 2)
        surety("prune")
        self.has_versions(f"k {ids[0]}", f"k *{ids[2]}")
        self.assertTrue(self.get("k", VersionId=ids[0]) == noise(0, 2 * MIB))

    def test_a_listing_goes_on_after_the_version_that_it_stopped_at_is_deleted(self):
        self.put("k")
        self.versioning()
        ids = [self.store(key) for key in ["k", "k", "l"]]
        seen = []
        for page in s3.get_paginator("list_object_versions").paginate(Bucket=self.bucket, MaxKeys=1):
            for item in page["Versions"]:
                seen.append(item["VersionId"])
                self.call("delete_object", item["Key"], VersionId=item["VersionId"])
        self.assertEqual(seen, [ids[1], ids[0], "null", ids[2]])

    def test_conditions_go_by_the_version_that_is_named(self):
        self.versioning()
        old, new = (self.put("k", body) for body in [b"old", b"newer"])
        for wrong in [{"IfMatch": new["ETag"]}, {"IfMatchSize": 5}]:
            with self.refused(412, "PreconditionFailed"):
                self.call("delete_object", "k", VersionId=old["VersionId"], **wrong)
        listed = [{"Key": "k", "ETag": old["ETag"]}, {"Key": "k", "VersionId": old["VersionId"], "Size": 3}]
        done = self.call("delete_objects", Delete={"Objects": listed})
        self.assertEqual([error["Code"] for error in done["Errors"]], ["PreconditionFailed"])
        self.has_versions(f"k *{new['VersionId']}")
        self.call("delete_object", "k")
        self.put("k", IfNoneMatch="*")

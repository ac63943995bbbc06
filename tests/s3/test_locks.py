"""Object lock: retention, its default, legal holds, and what a prune makes of them."""

import datetime
import types

from common import Case, in_days, noise, s3, surety

ENABLED = {"ObjectLockEnabled": "Enabled"}


def retention(mode, days):
    return {"Mode": mode, "RetainUntilDate": in_days(days)}


class Unlocked(Case):
    def test_lock_needs_to_be_turned_on_and_that_needs_versioning(self):
        self.put("k")
        with self.refused(404, "ObjectLockConfigurationNotFoundError"):
            self.call("get_object_lock_configuration")
        for operation, arguments in [
            ("get_object_retention", {}),
            ("put_object_legal_hold", {"LegalHold": {"Status": "ON"}}),
            ("put_object", {"ObjectLockLegalHoldStatus": "ON"}),
            ("create_multipart_upload", {"ObjectLockLegalHoldStatus": "ON"}),
        ]:
            with self.refused(400, "InvalidRequest"):
                self.call(operation, "k", **arguments)
        with self.refused(409, "InvalidBucketState"):
            self.call("put_object_lock_configuration", ObjectLockConfiguration=ENABLED)
        self.versioning()
        self.call("put_object_lock_configuration", ObjectLockConfiguration=ENABLED)
        self.call("put_object_legal_hold", "k", LegalHold={"Status": "ON"})
        with self.refused(403, "AccessDenied"):
            self.call("delete_object", "k", VersionId="null")
        with self.refused(409, "InvalidBucketState"):
            self.versioning("Suspended")


class Locked(Case):
    creation = types.MappingProxyType({"ObjectLockEnabledForBucket": True})

    def locked(self, key, mode, days=1, body=b""):
        return self.put(key, body, ObjectLockMode=mode, ObjectLockRetainUntilDate=in_days(days))["VersionId"]

    def retain(self, wanted, **arguments):
        self.call("put_object_retention", "k", Retention=wanted, **arguments)

    def set_default(self, **default):
        configuration = ENABLED | {"Rule": {"DefaultRetention": default}}
        self.call("put_object_lock_configuration", ObjectLockConfiguration=configuration)
        return configuration

    def test_compliance_only_grows(self):
        id = self.locked("k", "COMPLIANCE", 2)
        for wanted in [retention("COMPLIANCE", 1), retention("GOVERNANCE", 9), {}]:
            with self.refused(403, "AccessDenied"):
                self.retain(wanted, BypassGovernanceRetention=True)
        with self.refused(403, "AccessDenied"):
            self.call("delete_object", "k", VersionId=id, BypassGovernanceRetention=True)
        longer = retention("COMPLIANCE", 3)
        self.retain(longer)
        marker = self.call("delete_object", "k")["VersionId"]
        self.assertEqual(self.call("get_object_retention", "k", VersionId=id)["Retention"], longer)
        listed = [{"Key": "k", "VersionId": version} for version in [id, marker]]
        done = self.call("delete_objects", Delete={"Objects": listed})
        self.assertEqual(
            [(error["VersionId"], error["Code"]) for error in done["Errors"]], [(id, "AccessDenied")]
        )
        head = self.call("head_object", "k")
        self.assertEqual((head["ObjectLockMode"], head["ObjectLockRetainUntilDate"]), tuple(longer.values()))

    def test_governance_can_be_bypassed_and_a_legal_hold_cannot(self):
        id = self.locked("k", "GOVERNANCE", 2)
        with self.refused(404, "NoSuchObjectLockConfiguration"):
            self.call("get_object_legal_hold", "k")
        for wanted in [retention("GOVERNANCE", 1), retention("COMPLIANCE", 9), {}]:
            with self.refused(403, "AccessDenied"):
                self.retain(wanted)
        self.retain({}, BypassGovernanceRetention=True)
        with self.refused(404, "NoSuchObjectLockConfiguration"):
            self.call("get_object_retention", "k")
        self.retain(retention("GOVERNANCE", 1))
        for status, bypass in [("ON", True), ("OFF", False)]:
            self.call("put_object_legal_hold", "k", LegalHold={"Status": status})
            self.assertEqual(self.call("get_object_legal_hold", "k")["LegalHold"]["Status"], status)
            with self.refused(403, "AccessDenied"):
                self.call("delete_object", "k", VersionId=id, BypassGovernanceRetention=bypass)
        self.call("delete_object", "k", VersionId=id, BypassGovernanceRetention=True)
        self.has_versions()

    def test_the_default_goes_to_puts_copies_and_uploads_that_name_no_retention(self):
        configuration = self.set_default(Mode="GOVERNANCE", Days=5)
        self.assertEqual(self.call("get_object_lock_configuration")["ObjectLockConfiguration"], configuration)
        self.locked("own", "COMPLIANCE")
        self.put("put")
        self.call("copy_object", "copy", CopySource=f"{self.bucket}/own")
        upload = self.begin("upload", ObjectLockLegalHoldStatus="ON")
        self.complete(upload, [self.part(upload, 1, b"part")])
        for key, mode, days in [
            ("own", "COMPLIANCE", 1),
            *((key, "GOVERNANCE", 5) for key in ["put", "copy", "upload"]),
        ]:
            head = self.call("head_object", key)
            self.assertEqual(head["ObjectLockMode"], mode)
            self.assertAlmostEqual(
                head["ObjectLockRetainUntilDate"], in_days(days), delta=datetime.timedelta(hours=1)
            )
        self.assertEqual(head["ObjectLockLegalHoldStatus"], "ON")

    def test_wrong_settings(self):
        self.put("k")
        for code, default in [
            ("MalformedXML", {"Mode": "GOVERNANCE", "Days": 1, "Years": 1}),
            ("MalformedXML", {"Mode": "governance", "Days": 1}),
            ("InvalidRetentionPeriod", {"Mode": "GOVERNANCE", "Days": 0}),
            ("InvalidRetentionPeriod", {"Mode": "COMPLIANCE", "Years": 101}),
        ]:
            with self.refused(400, code):
                self.set_default(**default)
        for code, wanted in [
            ("MalformedXML", retention("other", 1)),
            ("InvalidArgument", retention("GOVERNANCE", -1)),
        ]:
            with self.refused(400, code):
                self.retain(wanted)
        for wrong in [{"ObjectLockMode": "GOVERNANCE"}, {"ObjectLockLegalHoldStatus": "on"}]:
            with self.refused(400, "InvalidArgument"):
                self.put("k", **wrong)

    def test_no_command_drops_a_locked_version(self):
        retained = self.locked("k", "COMPLIANCE", body=noise(1, 300_000))
        free, held = (self.put("k", noise(seed, 300_000))["VersionId"] for seed in [2, 3])
        self.call("put_object_legal_hold", "k", LegalHold={"Status": "ON"})
        surety("backup", "-", "--name", f"{self.bucket}/set", input=b"first")
        snapshot = self.call("head_object", "set")["VersionId"]
        self.call("put_object_legal_hold", "set", LegalHold={"Status": "ON"})
        surety("backup", "-", "--name", f"{self.bucket}/set", input=b"second")
        surety("rm", "-r", self.bucket)
        surety("forget", f"{self.bucket}/set@{snapshot}", "--prune", "--force")
        for _ in range(2):
            surety("prune", "--keep-last", "1", "--force")
        self.assertIn(self.bucket, [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]])
        self.assertTrue(
            [self.get("k", VersionId=id) for id in [retained, held]] == [noise(1, 300_000), noise(3, 300_000)]
        )
        self.assertEqual(self.get("set", VersionId=snapshot), b"first")
        with self.refused(404, "NoSuchVersion"):
            self.get("k", VersionId=free)

        self.call("put_object_legal_hold", "k", VersionId=held, LegalHold={"Status": "OFF"})
        surety("prune", "--keep-last", "1")
        with self.refused(404, "NoSuchVersion"):
            self.get("k", VersionId=held)


class Ransom(Case):
    """`tests/s3_locks.rs` lets restic work between these."""

    bucket = "backups"

    def test_prepare(self):
        self.call("create_bucket", ObjectLockEnabledForBucket=True)
        Locked.set_default(self, Mode="COMPLIANCE", Days=30)

    def test_destroy(self):
        self.call("put_object_lock_configuration", ObjectLockConfiguration=ENABLED)
        for key in self.keys():
            self.put(key, b"ransom")
        for named in [True, False]:
            page = self.call("list_object_versions")
            items = page["Versions"] + page.get("DeleteMarkers", [])
            listed = [
                {"Key": item["Key"]} | ({"VersionId": item["VersionId"]} if named else {}) for item in items
            ]
            self.call("delete_objects", Delete={"Objects": listed}, BypassGovernanceRetention=True)
        self.put("ransom note")
        self.assertEqual(self.keys(), ["ransom note"])
        with self.refused(409, "BucketNotEmpty"):
            self.call("delete_bucket")

"""Lifecycles. `tests/s3_locks.rs` moves the clocks between the classes that share a bucket."""

import datetime

from common import MIB, Case, in_days, noise

PAST = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)


def rule(prefix="", **more):
    return {"Status": "Enabled", "Filter": {"Prefix": prefix}} | more


class Lifecycle(Case):
    def set_rules(self, *rules):
        self.call("put_bucket_lifecycle_configuration", LifecycleConfiguration={"Rules": rules})


class Settings(Lifecycle):
    def test_rules_come_back_and_show_in_headers(self):
        with self.refused(404, "NoSuchLifecycleConfiguration"):
            self.call("get_bucket_lifecycle_configuration")
        abort = {"AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 2}}
        rules = [rule("logs/", ID="a b", Expiration={"Days": 3}, **abort), rule(Status="Disabled", **abort)]
        self.set_rules(*rules)
        stored = self.call("get_bucket_lifecycle_configuration")["Rules"]
        self.assertEqual(stored, [rules[0], rules[1] | {"ID": stored[1]["ID"]}])
        for response in [self.put("logs/k"), self.call("head_object", "logs/k")]:
            self.assertRegex(response["Expiration"], 'expiry-date=".* 00:00:00 GMT", rule-id="a%20b"')
        self.assertNotIn("Expiration", self.put("other"))
        begun = self.call("create_multipart_upload", "logs/k")
        self.assertTrue(in_days(1) < begun["AbortDate"] <= in_days(3))
        self.call("delete_bucket_lifecycle")
        self.assertNotIn("Expiration", self.call("head_object", "logs/k"))

    def test_wrong_rules(self):
        days, tag = {"Expiration": {"Days": 1}}, {"Tag": {"Key": "a", "Value": "b"}}
        for status, code, rules in [
            (400, "InvalidArgument", [rule(ID="a", **days)] * 2),
            (400, "InvalidArgument", [rule(ID="a" * 256, **days)]),
            (400, "InvalidArgument", [rule(Expiration={"Days": 0})]),
            (400, "InvalidArgument", [rule(Expiration={"Date": PAST.replace(hour=1)})]),
            (400, "MalformedXML", [rule(Status="enabled", **days)]),
            (400, "MalformedXML", [rule(Expiration={"Days": 1, "Date": PAST})]),
            (400, "MalformedXML", [rule(Filter={"Prefix": "a"} | tag, **days)]),
            (400, "InvalidRequest", [rule()]),
            (400, "InvalidRequest", [rule(Filter=tag, Expiration={"ExpiredObjectDeleteMarker": True})]),
            (501, "NotImplemented", [rule(Transitions=[{"Days": 1, "StorageClass": "GLACIER"}])]),
        ]:
            with self.subTest(rules), self.refused(status, code):
                self.set_rules(*rules)


class Before(Lifecycle):
    def test_without_versions(self):
        self.bucket = "plain"
        self.call("create_bucket")
        self.put("logs/large", noise(1, 4 * MIB))
        for key, tags in [("tagged", "a=b"), ("untagged", "a=c"), ("later/k", ""), ("off/k", "")]:
            self.put(key, Tagging=tags)
        self.begin("logs/unfinished")
        self.begin("unfinished")
        self.set_rules(
            rule("logs/", Expiration={"Days": 2}, AbortIncompleteMultipartUpload={"DaysAfterInitiation": 1}),
            rule(Filter={"Tag": {"Key": "a", "Value": "b"}}, Expiration={"Days": 1}),
            rule("later/", Expiration={"Days": 30}),
            rule("off/", Status="Disabled", Expiration={"Days": 1}),
        )

    def test_with_versions(self):
        self.bucket = "versioned"
        self.call("create_bucket", ObjectLockEnabledForBucket=True)
        self.put("old/k", b"ended", ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=in_days(1))
        self.put("old/k", b"locked", ObjectLockMode="GOVERNANCE", ObjectLockRetainUntilDate=in_days(30))
        for body in [b"dropped", b"newer", b"latest"]:
            self.put("old/k", body)
        self.put("current", b"current")
        self.call("delete_object", "lone")
        self.set_rules(
            rule("old/", NoncurrentVersionExpiration={"NoncurrentDays": 1, "NewerNoncurrentVersions": 1}),
            rule("current", Expiration={"Days": 1}),
            rule("lone", Expiration={"Days": 1}),
        )


class Later(Lifecycle):
    def state(self):
        self.bucket = "plain"
        plain = self.keys(), [upload["Key"] for upload in self.call("list_multipart_uploads")["Uploads"]]
        self.bucket = "versioned"
        page = self.call("list_object_versions")
        bodies = [self.get(item["Key"], VersionId=item["VersionId"]) for item in page["Versions"]]
        return *plain, bodies, [marker["Key"] for marker in page["DeleteMarkers"]]

    def test_nothing_is_gone(self):
        self.assertEqual([len(part) for part in self.state()], [5, 2, 6, 1])

    def test_what_was_due_is_gone(self):
        plain = ["later/k", "off/k", "untagged"], ["unfinished"]
        self.assertEqual(self.state(), (*plain, [b"current", b"latest", b"newer", b"locked"], ["current"]))

"""Tags, ACLs, attributes and parts."""

from common import MIB, Case, noise


def tagging(**tags):
    return {"TagSet": [{"Key": key, "Value": value} for key, value in tags.items()]}


class Tags(Case):
    def tags(self, key, **arguments):
        return {
            tag["Key"]: tag["Value"] for tag in self.call("get_object_tagging", key, **arguments)["TagSet"]
        }

    def test_each_version_has_its_own_and_changing_them_makes_no_version(self):
        self.versioning()
        old, new = (self.put("k", Tagging=text)["VersionId"] for text in ["a=1&b", "gr%C3%BCn=x+y"])
        self.assertEqual(
            (self.tags("k", VersionId=old), self.tags("k")), ({"a": "1", "b": ""}, {"grün": "x y"})
        )
        self.call("put_object_tagging", "k", VersionId=old, Tagging=tagging(c="3"))
        self.call("delete_object_tagging", "k")
        self.assertEqual((self.tags("k", VersionId=old), self.tags("k")), ({"c": "3"}, {}))
        self.has_versions(f"k {old}", f"k *{new}")
        self.assertEqual(self.call("get_object", "k", VersionId=old)["TagCount"], 1)
        source = {"Bucket": self.bucket, "Key": "k", "VersionId": old}
        self.call("copy_object", "same", CopySource=source, MetadataDirective="REPLACE")
        self.call("copy_object", "other", CopySource=source, TaggingDirective="REPLACE", Tagging="d=4")
        upload = self.begin("upload", Tagging="e=5")
        self.complete(upload, [self.part(upload, 1, b"part")])
        self.assertEqual(
            [self.tags(key) for key in ["same", "other", "upload"]], [{"c": "3"}, {"d": "4"}, {"e": "5"}]
        )

    def test_limits(self):
        self.put("k")
        most = {str(number).ljust(128, "é"): "v" * 256 for number in range(10)}
        self.call("put_object_tagging", "k", Tagging=tagging(**most))
        for wrong in [most | {"one": "more"}, {"k" * 129: ""}, {"k": "v" * 257}, {"aws:k": ""}, {"k": "<"}]:
            with self.refused(400, "InvalidTag"):
                self.call("put_object_tagging", "k", Tagging=tagging(**wrong))
        with self.refused(400, "InvalidTag"):
            self.put("k", Tagging="a=1&a=2")
        self.assertEqual(self.tags("k"), most)

    def test_of_a_bucket(self):
        self.call("put_bucket_tagging", Tagging=tagging(a="1"))
        self.assertEqual(self.call("get_bucket_tagging")["TagSet"], tagging(a="1")["TagSet"])
        self.call("delete_bucket_tagging")
        with self.refused(404, "NoSuchTagSet"):
            self.call("get_bucket_tagging")
        self.call("delete_bucket")
        self.call("create_bucket", CreateBucketConfiguration={"Tags": tagging(b="2")["TagSet"]})
        self.assertEqual(self.call("get_bucket_tagging")["TagSet"], tagging(b="2")["TagSet"])


class Acls(Case):
    def test_all_is_private_and_can_be_said_to_be(self):
        self.put("k", ACL="private")
        for kind, key in [("bucket", None), ("object", "k")]:
            found = self.call(f"get_{kind}_acl", key)
            policy = {name: found[name] for name in ["Owner", "Grants"]}
            [grant] = policy["Grants"]
            self.assertEqual(
                (grant["Grantee"]["ID"], grant["Permission"]), (policy["Owner"]["ID"], "FULL_CONTROL")
            )
            self.call(f"put_{kind}_acl", key, ACL="private")
            self.call(f"put_{kind}_acl", key, AccessControlPolicy=policy)
            policy["Grants"].append(
                {"Grantee": {"Type": "CanonicalUser", "ID": "other"}, "Permission": "READ"}
            )
            with self.refused(501, "NotImplemented"):
                self.call(f"put_{kind}_acl", key, AccessControlPolicy=policy)
        with self.refused(404, "NoSuchKey"):
            self.call("get_object_acl", "never")


class Parts(Case):
    def attributes(self, key, **arguments):
        names = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"]
        return self.call("get_object_attributes", key, ObjectAttributes=names, **arguments)

    def test_an_object_is_read_and_described_by_its_parts(self):
        bodies = [noise(1, 5 * MIB), noise(2, 5 * MIB), b"last"]
        upload = self.begin("k", ChecksumAlgorithm="SHA256")
        parts = [
            self.part(upload, at + 1, body, ChecksumAlgorithm="SHA256") for at, body in enumerate(bodies)
        ]
        done = self.complete(upload, parts)
        for part, body in zip(parts, bodies, strict=True):
            got = self.call("get_object", "k", PartNumber=part["PartNumber"])
            self.assertEqual((got["PartsCount"], got["ChecksumSHA256"]), (3, part["ChecksumSHA256"]))
            self.assertTrue(got["Body"].read() == body)
        self.assertEqual(got["ContentRange"], f"bytes {10 * MIB}-{10 * MIB + 3}/{10 * MIB + 4}")
        with self.refused(416, "InvalidPartNumber"):
            self.get("k", PartNumber=4)
        with self.refused(400, "InvalidRequest"):
            self.get("k", PartNumber=1, Range="bytes=0-1")

        found = self.attributes("k", MaxParts=1, PartNumberMarker=1)
        self.assertEqual((found["ETag"], found["ObjectSize"]), (done["ETag"].strip('"'), 10 * MIB + 4))
        self.assertEqual(f"{found['Checksum']['ChecksumSHA256']}-3", done["ChecksumSHA256"])
        second = {"PartNumber": 2, "Size": 5 * MIB, "ChecksumSHA256": parts[1]["ChecksumSHA256"]}
        page = found["ObjectParts"]
        self.assertEqual((page["Parts"], page["TotalPartsCount"], page["IsTruncated"]), ([second], 3, True))

    def test_a_whole_object_is_one_part_and_its_copy_can_get_another_checksum(self):
        self.put("k", b"123456789")
        self.assertEqual(self.get("k", PartNumber=1), b"123456789")
        self.assertNotIn("ObjectParts", self.attributes("k"))
        self.call("copy_object", "copy", CopySource=f"{self.bucket}/k", ChecksumAlgorithm="CRC32C")
        self.assertEqual(self.attributes("copy")["Checksum"]["ChecksumCRC32C"], "4waSgw==")

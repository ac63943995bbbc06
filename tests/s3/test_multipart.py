"""Multipart uploads."""

import base64
import hashlib
import zlib

from common import MIB, Case, noise, surety, used_bytes

BODIES = [noise(1, 5 * MIB), noise(2, 5 * MIB + 1), b"the end"]
WHOLE = b"".join(BODIES)


def text(digest):
    return base64.b64encode(digest).decode()


class Multipart(Case):
    def parts(self, upload, **arguments):
        numbered = zip([1, 2, 10_000], BODIES, strict=True)
        return [self.part(upload, number, body, **arguments) for number, body in numbered]

    def test_completing_joins_the_parts_and_copies_no_data(self):
        self.versioning()
        upload = self.begin("k", ContentType="text/plain", Metadata={"a": "b"})
        self.part(upload, 2, b"replaced")
        self.part(upload, 3, b"left out")
        parts = self.parts(upload)
        listed = [
            part["PartNumber"] for page in self.pages("list_parts", 3, **upload) for part in page["Parts"]
        ]
        self.assertEqual((listed, self.keys()), ([1, 2, 3, 10_000], []))
        self.assertNotIn(b"/s3", surety("ls", "-r"))

        before, done = used_bytes(), self.complete(upload, parts, MpuObjectSize=len(WHOLE))
        self.assertLess(used_bytes() - before, 16384)
        md5 = hashlib.md5(b"".join(hashlib.md5(body).digest() for body in BODIES))
        self.assertEqual(done["ETag"], f'"{md5.hexdigest()}-3"')
        self.assertEqual(self.complete(upload, parts)["VersionId"], done["VersionId"])
        with self.refused(404, "NoSuchUpload"):
            self.complete(upload, parts[:2])
        surety("prune", "--keep-last", "1")
        got = self.call("get_object", "k")
        self.assertEqual(
            (got["ETag"], got["ContentType"], got["Metadata"]), (done["ETag"], "text/plain", {"a": "b"})
        )
        self.assertTrue(got["Body"].read() == WHOLE == surety("get", f"{self.bucket}/k", "-"))
        with self.refused(404, "NoSuchUpload"):
            self.part(upload, 1, b"late")

    def test_a_wrong_completion_stores_nothing(self):
        self.put("k", b"earlier")
        upload = self.begin("k")
        one, two, last = self.parts(upload)
        for status, code, parts, arguments in [
            (400, "InvalidPartOrder", [two, one], {}),
            (400, "InvalidPartOrder", [one, one], {}),
            (400, "InvalidPart", [one | {"ETag": two["ETag"]}], {}),
            (400, "InvalidPart", [one | {"ChecksumCRC32": two["ChecksumCRC32"]}], {}),
            (400, "InvalidPart", [one | {"PartNumber": 5}], {}),
            (400, "EntityTooSmall", [self.part(upload, 3, b"small"), last], {}),
            (400, "MalformedXML", [], {}),
            (400, "InvalidRequest", [one], {"MpuObjectSize": 1}),
            (400, "BadDigest", [one, two], {"ChecksumCRC32": one["ChecksumCRC32"]}),
            (412, "PreconditionFailed", [one], {"IfNoneMatch": "*"}),
        ]:
            with self.refused(status, code):
                self.complete(upload, parts, **arguments)
        with self.refused(404, "NoSuchUpload"):
            self.complete(upload | {"Key": "other"}, [one])
        with self.refused(400, "InvalidArgument"):
            self.part(upload, 10_001, b"")
        self.assertEqual(self.get("k"), b"earlier")

    def test_checksums_of_the_whole(self):
        upload = self.begin("sha", ChecksumAlgorithm="SHA256")
        with self.refused(400, "InvalidRequest"):
            self.part(upload, 1, b"", ChecksumAlgorithm="SHA1")
        self.complete(upload, self.parts(upload, ChecksumAlgorithm="SHA256"))
        composite = hashlib.sha256(b"".join(hashlib.sha256(body).digest() for body in BODIES))
        head = self.call("head_object", "sha", ChecksumMode="ENABLED")
        self.assertEqual(
            (head["ChecksumSHA256"], head["ChecksumType"]), (text(composite.digest()) + "-3", "COMPOSITE")
        )

        upload = self.begin("crc", ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
        crc = text(zlib.crc32(WHOLE).to_bytes(4))
        self.assertEqual(self.complete(upload, self.parts(upload), ChecksumCRC32=crc)["ChecksumCRC32"], crc)
        self.assertTrue(self.get("crc") == WHOLE)

    def test_copied_parts(self):
        self.put("source", WHOLE)
        upload, before, parts = self.begin("k"), used_bytes(), []
        source = {"CopySource": f"{self.bucket}/source"}
        for number, (first, last) in enumerate([(3, 6 * MIB), (0, 9)], 1):
            span = f"bytes={first}-{last}"
            copied = self.call(
                "upload_part_copy", **upload, **source, PartNumber=number, CopySourceRange=span
            )
            parts.append({"PartNumber": number, "ETag": copied["CopyPartResult"]["ETag"]})
            self.assertEqual(parts[-1]["ETag"], f'"{hashlib.md5(WHOLE[first : last + 1]).hexdigest()}"')
        with self.refused(400, "InvalidArgument"):
            self.call(
                "upload_part_copy", **upload, **source, PartNumber=3, CopySourceRange=f"bytes=0-{len(WHOLE)}"
            )
        self.complete(upload, parts)
        self.assertTrue(self.get("k") == WHOLE[3 : 6 * MIB + 1] + WHOLE[:10])
        self.assertLess(used_bytes() - before, 3 * MIB)

    def test_uploads_are_listed_and_an_aborted_one_is_freed(self):
        uploads = [self.begin(key) for key in ["a", "a", "a b", "a/b", "a/c", "b"]]
        for size in [1, 4]:
            pages = self.pages("list_multipart_uploads", size)
            found = [
                {"Key": item["Key"], "UploadId": item["UploadId"]}
                for page in pages
                for item in page["Uploads"]
            ]
            self.assertEqual(found, uploads)
        page = self.call("list_multipart_uploads", Prefix="a", Delimiter="/")
        self.assertEqual((len(page["Uploads"]), page["CommonPrefixes"]), (3, [{"Prefix": "a/"}]))

        self.part(uploads[0], 1, noise(9, 2 * MIB))
        surety("prune", "--keep-within", "1y")
        before = used_bytes()
        self.call("abort_multipart_upload", **uploads[0])
        surety("prune", "--keep-within", "1y")
        self.assertGreater(before - used_bytes(), 2 * MIB)
        with self.refused(404, "NoSuchUpload"):
            self.call("abort_multipart_upload", **uploads[0])

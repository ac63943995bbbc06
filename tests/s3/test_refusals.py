"""Signatures, digests, broken bodies, and what is not supported."""

import base64
import datetime
import hashlib
from unittest import mock

from common import MIB, Case, client, connect, noise, s3, send, sign

# The check values of the catalogue of CRCs are for this text.
BODY = b"123456789"
SUMS = {
    "crc32": bytes.fromhex("cbf43926"),
    "crc32c": bytes.fromhex("e3069283"),
    "crc64nvme": bytes.fromhex("ae8b14860a799888"),
    "sha1": hashlib.sha1(BODY).digest(),
    "sha256": hashlib.sha256(BODY).digest(),
}


def text(digest):
    return base64.b64encode(digest).decode()


def an_hour_ago():
    then = datetime.datetime.now(datetime.UTC) - datetime.timedelta(hours=1)
    return mock.patch("botocore.auth.get_current_datetime", return_value=then)


class Refusals(Case):
    def setUp(self):
        super().setUp()
        self.path = f"/{self.bucket}/k"

    def tearDown(self):
        self.assertEqual(self.keys(), [])

    def raw_put(self, body, headers=None, payload="UNSIGNED-PAYLOAD", hang_up=False):
        return send("PUT", self.path, sign("PUT", self.path, headers, payload), body, hang_up)

    def chunked_put(self, body, trailer, length=9, payload="STREAMING-UNSIGNED-PAYLOAD-TRAILER"):
        headers = {"content-encoding": "aws-chunked", "x-amz-decoded-content-length": str(length)}
        return self.raw_put(body, headers | {"x-amz-trailer": trailer}, payload)

    def stored(self, outcome):
        self.assertEqual((outcome[0], self.get("k")), (200, BODY))
        self.call("delete_object", "k")

    def url(self, operation="put_object", seconds=60, signer=s3):
        return signer.generate_presigned_url(operation, {"Bucket": self.bucket, "Key": "k"}, seconds)

    def test_signatures(self):
        for status, code, other in [
            (403, "SignatureDoesNotMatch", client(aws_access_key_id="access", aws_secret_access_key="wrong")),
            (403, "InvalidAccessKeyId", client(aws_access_key_id="wrong", aws_secret_access_key="wrong")),
            (400, "InvalidRequest", client("s3")),
        ]:
            with self.refused(status, code):
                other.put_object(Bucket=self.bucket, Key="k", Body=noise(1, 4 * MIB))
            self.assertEqual(send("PUT", self.url(signer=other), body=BODY), (status, code))
        for method, path in [("PUT", self.path), ("GET", "/"), ("GET", "/metrics?location")]:
            self.assertEqual(send(method, path, body=noise(1, 4 * MIB)), (403, "AccessDenied"))
        with an_hour_ago(), self.refused(403, "RequestTimeTooSkewed"):
            self.put("k")
        for kind in [b"multipart/form-data; boundary=x", 'multipart/form-data; boundary=x; a="é"'.encode()]:
            outcome = send("POST", f"/{self.bucket}", {"content-type": kind}, b"--x--")
            self.assertEqual(outcome, (501, "NotImplemented"))
        signed = sign("PUT", self.path)
        signed["Authorization"] = signed["Authorization"].replace("x-amz-date,", "x-amz-date;x-amz-meta-a,")
        self.assertEqual(send("PUT", self.path, signed | {"x-amz-meta-a": b"\xff"}), (403, "AccessDenied"))

    def test_presigned_urls(self):
        with an_hour_ago():
            expired = self.url()
        self.assertEqual(send("PUT", expired, body=BODY), (403, "AccessDenied"))
        self.assertEqual(send("PUT", self.url(seconds=604801)), (400, "AuthorizationQueryParametersError"))
        self.assertEqual(send("PUT", self.url("get_object")), (403, "SignatureDoesNotMatch"))
        self.assertEqual(send("PUT", self.url().replace("/k?", "/other?")), (403, "SignatureDoesNotMatch"))

        # Whoever may write one key must not be able to copy another into it.
        self.put("secret", b"secret")
        self.assertEqual(
            send("PUT", self.url(), {"x-amz-copy-source": f"{self.bucket}/secret"}), (403, "AccessDenied")
        )
        self.call("delete_object", "secret")

        outcome = send("PUT", self.url(), body=BODY)
        self.assertEqual(send("GET", self.url("get_object")), (200, BODY))
        self.assertEqual(
            send("GET", self.url("get_object"), {"range": "bytes=0-1", "if-range": '"old"'}), (200, BODY)
        )
        self.stored(outcome)

    def test_digests_in_headers_and_trailers(self):
        md5 = {"content-md5": text(hashlib.md5(BODY).digest())}
        self.stored(self.raw_put(BODY, md5))
        for body in [b"other", noise(1, 25 * MIB)]:
            self.assertEqual(self.raw_put(body, md5), (400, "BadDigest"))
            self.assertEqual(
                self.raw_put(body, payload=SUMS["sha256"].hex()), (400, "XAmzContentSHA256Mismatch")
            )
        self.assertEqual(self.raw_put(BODY, {"content-md5": "short"}), (400, "InvalidDigest"))
        for name, digest in SUMS.items():
            header = f"x-amz-checksum-{name}"
            framed = b"9\r\n%s\r\n0\r\n" + f"{header}:{text(digest)}\r\n\r\n".encode()
            self.stored(self.raw_put(BODY, {header: text(digest)}))
            self.stored(self.chunked_put(framed % BODY, header))
            self.assertEqual(self.raw_put(BODY[::-1], {header: text(digest)}), (400, "BadDigest"))
            self.assertEqual(self.chunked_put(framed % BODY[::-1], header), (400, "BadDigest"))

        self.put("k")
        path, listed = f"/{self.bucket}?delete=", b"<Delete><Object><Key>k</Key></Object></Delete>"
        self.assertEqual(send("POST", path, sign("POST", path, md5), listed), (400, "BadDigest"))
        self.assertEqual(self.keys(), ["k"])
        self.call("delete_object", "k")

    def test_cut_and_malformed_bodies(self):
        for length in [100, 30 * MIB]:
            outcome = self.raw_put(noise(1, length - 1), {"content-length": str(length)}, hang_up=True)
            self.assertEqual(outcome, (400, "IncompleteBody"))
        crc, chunk = "x-amz-checksum-crc32", b"9\r\n" + BODY + b"\r\n"
        self.assertEqual(self.chunked_put(chunk, crc, 18), (400, "IncompleteBody"))
        self.assertEqual(self.chunked_put(chunk * 2, crc), (400, "IncompleteBody"))
        self.assertEqual(self.chunked_put(chunk + b"0\r\n\r\n", crc), (400, "InvalidRequest"))
        self.assertEqual(self.chunked_put(b"ffffffff\r\n" + bytes(3 * MIB), crc), (400, "EntityTooLarge"))
        forged = b"9;chunk-signature=" + b"0" * 64 + b"\r\n" + BODY + b"\r\n"
        outcome = self.chunked_put(forged, crc, payload="STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER")
        self.assertEqual(outcome, (403, "SignatureDoesNotMatch"))

    def test_a_refusal_says_whether_its_connection_can_be_used_again(self):
        with connect() as connection:
            waiting = {"expect": "100-continue", "content-length": "9"}
            for body, headers, will_close in [(BODY, {}, False), (None, {}, False), (None, waiting, True)]:
                connection.request("PUT", self.path, body, headers)
                response = connection.getresponse()
                response.read()
                self.assertEqual((response.status, response.will_close), (403, will_close))

    def test_bodies_that_would_be_misread(self):
        framed = b"9\r\n" + BODY + b"\r\n0\r\n\r\n"
        self.assertEqual(self.raw_put(framed, {"content-encoding": "aws-chunked"}), (400, "InvalidRequest"))
        self.put("k")
        path = f"/{self.bucket}?delete="
        for objects, code in [
            (b"<Object><Key>k<![CDATA[eep]]></Key></Object>", "MalformedXML"),
            (b"<Object><Key>k</Key></Object>" * 40_000, "EntityTooLarge"),
        ]:
            self.assertEqual(
                send("POST", path, sign("POST", path), b"<Delete>%s</Delete>" % objects), (400, code)
            )
        self.assertEqual(self.keys(), ["k"])
        self.call("delete_object", "k")

    def test_nothing_unsupported_is_passed_over(self):
        for operation, arguments in [
            ("put_object", {"Key": "k", "ACL": "public-read"}),
            ("put_object", {"Key": "k", "StorageClass": "GLACIER"}),
            ("put_object", {"Key": "k", "ServerSideEncryption": "AES256"}),
            ("put_object", {"Key": "k", "GrantRead": "id=other"}),
            ("put_object", {"Key": "k", "WriteOffsetBytes": 0}),
            ("put_object", {"Key": "k", "IfNoneMatch": '"etag"'}),
            ("rename_object", {"Key": "k", "RenameSource": "other"}),
            ("delete_object", {"Key": "k", "MFA": "1 2"}),
            ("put_bucket_acl", {"ACL": "public-read"}),
            ("put_bucket_policy", {"Policy": "{}"}),
            (
                "put_bucket_versioning",
                {"VersioningConfiguration": {"Status": "Enabled", "MFADelete": "Enabled"}},
            ),
            ("delete_bucket_metadata_configuration", {}),
        ]:
            with self.subTest(operation, **arguments), self.refused(501, "NotImplemented"):
                self.call(operation, **arguments)

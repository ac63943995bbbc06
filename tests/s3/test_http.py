"""What HTTP allows and real clients send. The gateway has the domain `s3.test`."""

import email.header
import hashlib
import urllib.parse
from xml.etree import ElementTree

from common import MIB, Case, fetch, noise, send, sign


class Http(Case):
    def setUp(self):
        super().setUp()
        self.path = f"/{self.bucket}/k"

    def raw_put(self, body, headers=None, **signing):
        signed = sign("PUT", self.path, headers, **signing)
        return send("PUT", self.path, {name: value.encode() for name, value in signed.items()}, body)[0]

    def test_any_region_will_do(self):
        for region in ["US", "My_Region", ""]:
            self.assertEqual(self.raw_put(region.encode(), region=region), 200)
            self.assertEqual(self.get("k"), region.encode())

    def test_a_carriage_return_survives_xml(self):
        self.put("Icon\r")
        self.begin("Icon\r")
        for query in ["", "?list-type=2", "?versions=", "?uploads="]:
            listing = ElementTree.fromstring(fetch(f"/{self.bucket}{query}")[2])
            self.assertEqual(listing.findtext(".//{*}Key"), "Icon\r")
        done = self.call("delete_objects", Delete={"Objects": [{"Key": "Icon\r"}]})
        self.assertEqual((done["Deleted"][0]["Key"], self.keys()), ("Icon\r", []))

    def test_each_response_parameter_replaces_its_header(self):
        names = [
            "content-type",
            "content-language",
            "content-disposition",
            "content-encoding",
            "cache-control",
            "expires",
        ]
        self.assertEqual(self.raw_put(b"body", dict.fromkeys(names, "0")), 200)
        self.assertEqual([fetch(self.path)[1].get_all(name) for name in names], [["0"]] * 6)
        query = urllib.parse.urlencode({f"response-{name}": "other" for name in names})
        self.assertEqual([fetch(f"{self.path}?{query}")[1].get_all(name) for name in names], [["other"]] * 6)
        self.assertEqual(fetch(f"{self.path}?response-expires=a%0D%0Ax%3A1")[0], 400)

    def test_a_body_may_come_in_chunks_without_a_length(self):
        for length in [0, 9, 3 * MIB]:
            body = noise(1, length)
            for payload in ["UNSIGNED-PAYLOAD", hashlib.sha256(body).hexdigest()]:
                self.assertEqual(self.raw_put(iter([body[:5], body[5:]]), payload=payload), 200)
                self.assertTrue(self.get("k") == body)
        self.assertEqual(self.raw_put(iter([noise(2, 3 * MIB)]), payload=payload), 400)
        self.assertTrue(self.get("k") == body)

    def test_metadata_that_is_not_ascii_comes_back_in_encoded_words(self):
        text, disposition = "Grüße, 日本語 " * 9 + "!", 'attachment; filename="ü"'
        self.assertEqual(self.raw_put(b"", {"x-amz-meta-a": text, "content-disposition": disposition}), 200)
        self.call("copy_object", "copy", CopySource=self.path)
        for key in ["k", "copy"]:
            head = self.call("head_object", key)
            words = email.header.decode_header(head["Metadata"]["a"])
            self.assertEqual(str(email.header.make_header(words)), text)
            self.assertEqual(head["ContentDisposition"].encode("latin-1").decode(), disposition)

    def test_ranges_and_dates_that_cannot_be_used_are_passed_over(self):
        self.put("k", b"body", CacheControl="max-age=9")
        for name, value in [
            ("range", "bytes=0-0,2-3"),
            ("range", "lines=1-2"),
            ("range", "bytes=3-1"),
            ("if-modified-since", "yesterday"),
            ("if-unmodified-since", "0"),
        ]:
            self.assertEqual(fetch(self.path, {name: value})[::2], (200, b"body"))
        status, headers, _ = fetch(self.path, {"if-modified-since": "Sun Jan  1 00:00:00 2090"})
        self.assertEqual((status, headers["cache-control"]), (304, "max-age=9"))
        status, headers, _ = fetch(self.path, {"range": "bytes=9-"})
        self.assertEqual((status, headers["content-range"]), (416, "bytes */4"))

    def test_every_response_has_an_id_of_its_own(self):
        ids = {self.put("k")["ResponseMetadata"]["RequestId"] for _ in range(2)}
        _, headers, body = fetch(f"{self.path}never")
        self.assertEqual(ElementTree.fromstring(body).findtext("RequestId"), headers["x-amz-request-id"])
        self.assertEqual(len(ids | {headers["x-amz-request-id"]}), 3)

    def test_the_host_may_name_the_bucket(self):
        host = {"host": f"{self.bucket}.s3.test:7422"}
        self.assertEqual(send("PUT", "/a/b", sign("PUT", "/a/b", host), b"body")[0], 200)
        self.assertEqual(self.get("a/b"), b"body")
        self.assertIn(b"<Key>a/b</Key>", fetch("/", host)[2])
        self.assertEqual(fetch(f"/{self.bucket}/a/b", {"host": "s3.test"})[2], b"body")

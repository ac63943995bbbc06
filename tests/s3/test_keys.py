"""Awkward keys, and listings against a plain model of S3's rules."""

import itertools
import json
import pathlib

from common import Case, surety

KEYS = [
    *[
        "50%.jpg",
        "50%25.jpg",
        "a+b",
        "a b",
        " a ",
        "a&<b>'\"",
        "a?b#c=d",
        "a\\b",
        "new\nline",
        "cr\r",
        "a\x01",
    ],
    *[
        "x",
        "x/y",
        "x-",
        "x.",
        "x0",
        "dir/",
        "dir/f",
        "dir.txt",
        "a//b",
        "a/b",
        "a/!",
        "a/./b",
        "/",
        "//",
        "/abs",
    ],
    *[
        ".",
        "..",
        "../x",
        "../../x",
        "a/../../../x",
        "größe/日本語",
        "\uff5e",
        "\U0001f600",
        "k" * 1024,
        "é" * 512,
    ],
]


def model(prefix, delimiter, after=""):
    def rolled_up(key):
        head, found, _ = key.removeprefix(prefix).partition(delimiter or "\0")
        return prefix + head + found

    names = {rolled_up(key) for key in KEYS if key.startswith(prefix)}
    return sorted((name for name in names if name.encode() > after.encode()), key=str.encode)


class Keys(Case):
    creation = None

    def setUp(self):
        super().setUp()
        for key in KEYS:
            self.put(key, b"" if key == "dir/" else key.encode())

    def listed(self, operation, size, **arguments):
        names = []
        for page in self.pages(operation, size, **arguments):
            keys = [item["Key"] for item in page.get("Contents", page.get("Versions", []))]
            prefixes = [item["Prefix"] for item in page.get("CommonPrefixes", [])]
            self.assertEqual(keys, sorted(keys, key=str.encode))
            self.assertEqual(
                len(keys + prefixes), size if page["IsTruncated"] else min(size, len(keys + prefixes))
            )
            names += sorted(keys + prefixes, key=str.encode)
        return names

    def test_each_lists_once_and_in_order(self):
        operations = ["list_objects", "list_objects_v2", "list_object_versions"]
        scopes = [
            ("", ""),
            ("", "/"),
            ("a/", "/"),
            ("a", "//"),
            ("x", "/"),
            ("dir/", "/"),
            ("/", "/"),
            ("g", "ö"),
            ("none", ""),
        ]
        for operation, size, (prefix, delimiter) in itertools.product(operations, [1, 2, 7, 1000], scopes):
            with self.subTest(operation=operation, size=size, prefix=prefix, delimiter=delimiter):
                found = self.listed(operation, size, Prefix=prefix, Delimiter=delimiter)
                self.assertEqual(found, model(prefix, delimiter))
        for after, delimiter in itertools.product(["a", "a/b", "dir/", "x\0y", "\U0010ffff"], ["", "/"]):
            found = self.listed("list_objects_v2", 5, StartAfter=after, Delimiter=delimiter)
            self.assertEqual(found, model("", delimiter, after))
        self.assertEqual(self.call("list_objects_v2", MaxKeys=0)["KeyCount"], 0)

    def test_each_is_read_copied_and_deleted(self):
        for key in set(KEYS) - {"dir/"}:
            self.assertEqual(self.get(key), key.encode())
            self.assertEqual(surety("get", f"{self.bucket}/{key}", "-"), key.encode())
            self.call("copy_object", "copy", CopySource={"Bucket": self.bucket, "Key": key})
            self.assertEqual(self.get("copy"), key.encode())
        surety("rm", f"{self.bucket}/a//b")
        self.assertEqual({"a//b", "a/b"} & set(self.keys()), {"a/b"})
        self.call("delete_object", "a\x01")
        self.call("delete_objects", Delete={"Objects": [{"Key": key} for key in KEYS if key != "a\x01"]})
        self.assertEqual(self.keys(), ["copy"])
        with self.refused(400, "KeyTooLongError"):
            self.put("k" * 1025)
        with self.refused(400, "InvalidArgument"):
            self.put("a\0b")

    def test_a_command_never_takes_one_for_another(self):
        odd, commit = f"{self.bucket}/a//b", self.put("x/")["VersionId"]
        surety("rm", odd)
        surety("rm", odd, code=1)
        surety("get", odd, "-", code=1)
        surety("revert", commit, odd)
        surety("splice", odd, "--offset", "0", "--delete", "1")
        self.assertEqual((self.get("a//b"), self.get("a/b")), (b"//b", b"a/b"))

        first = self.put("a/b", b"first")["VersionId"]
        self.put("a/b", b"second")
        surety("prune", odd, "--keep-last", "1")
        self.assertEqual(self.get("a/b", VersionId=first), b"first")

        surety("rm", f"{self.bucket}/x/")
        self.assertEqual({"x", "x/", "x/y"} & set(self.keys()), {"x", "x/y"})
        surety("get", f"{self.bucket}/x", "only-x")
        self.assertEqual(pathlib.Path("only-x").read_bytes(), b"x")

    def test_none_leads_a_get_out_of_its_destination(self):
        self.put("empty/folder/")
        self.put("../made/")
        root = pathlib.Path("1/2/3/out")
        problems = json.loads(surety("get", self.bucket, root, "--json", code=3))["problems"]
        inside = {path for path in pathlib.Path("1").rglob("*") if path not in root.parents}
        self.assertTrue(all(path.is_relative_to(root) for path in inside), inside)
        self.assertFalse(pathlib.Path("/abs").exists())
        self.assertTrue((root / "empty/folder").is_dir())

        # Every object is either restored or named.
        restored = {str(path.relative_to(root)): path.read_bytes() for path in inside if path.is_file()}
        self.assertEqual(restored, {key: key.encode() for key in restored})
        named = [problem["path"].removeprefix(f"{self.bucket}/") for problem in problems]
        self.assertEqual(sorted([*restored, *named, "dir/"]), sorted([*KEYS, "../made/"]))

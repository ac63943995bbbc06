"""`python3 compare.py SEED STEPS`: the gateway and a MinIO must answer the same random requests alike.

MINIO_URL, MINIO_ACCESS_KEY and MINIO_SECRET_KEY say where that is.
`excused` has the differences that Amazon's reference settles.
"""

import collections
import os
import random
import sys

from botocore.exceptions import ClientError
from common import client, in_days, s3, surety

KEYS = ["a", "b", "c/d"]
DATES = [in_days(days) for days in [1, 2, 3]]


class Side:
    """One server. Versions are named by the step that made them, since their ids differ."""

    def __init__(self, server, bucket):
        self.server, self.bucket, self.ids = server, bucket, {"null": "null"}

    def name(self, id):
        return next(name for name, known in self.ids.items() if known == (id or "null"))

    def ask(self, step, operation, arguments):
        arguments = dict(arguments)
        if "VersionId" in arguments:
            arguments["VersionId"] = self.ids[arguments["VersionId"]]
        if "CopySource" in arguments:
            key, version = arguments["CopySource"]
            arguments["CopySource"] = {"Bucket": self.bucket, "Key": key} | (
                {"VersionId": self.ids[version]} if version else {}
            )
        try:
            response = getattr(self.server, operation)(Bucket=self.bucket, **arguments)
        except ClientError as error:
            return error.response["ResponseMetadata"]["HTTPStatusCode"], error.response["Error"]["Code"]
        id = response.get("VersionId")
        if id and id not in self.ids.values():
            self.ids[f"step {step}"] = id
        found = {
            name: response.get(name)
            for name in ["ETag", "DeleteMarker", "ObjectLockMode", "TagSet", "Retention"]
        }
        return 200, found | {"version": self.name(id), "body": "Body" in response and response["Body"].read()}

    def state(self):
        page = self.server.list_object_versions(Bucket=self.bucket)
        versions = [
            (item["Key"], self.name(item["VersionId"]), kind, item["IsLatest"], item.get("ETag"))
            for kind in ["Versions", "DeleteMarkers"]
            for item in page.get(kind, [])
        ]
        return versions, [
            item["Key"] for item in self.server.list_objects_v2(Bucket=self.bucket).get("Contents", [])
        ]


def request(chance, step, versions, has_lock, is_suspended):
    key = {"Key": chance.choice(KEYS)}
    named = [{"Key": key, "VersionId": version} for key, version, *_ in versions]
    objects = [item for item, (_, _, kind, *_) in zip(named, versions, strict=True) if kind == "Versions"]
    version, stored = chance.choice(named or [key]), chance.choice(objects or [key])
    retention = {
        "Mode": chance.choice(["GOVERNANCE", "GOVERNANCE", "COMPLIANCE"]),
        "RetainUntilDate": chance.choice(DATES),
    }
    bypass = {"BypassGovernanceRetention": True} if has_lock and chance.random() < 0.5 else {}
    # By the reference, deleting a missing key adds a marker too. MinIO adds none, so it is not asked.
    is_there = any(item[0] == key["Key"] and item[2:4] == ("Versions", True) for item in versions)
    # A delete in a suspended bucket makes a null marker the current version. If the key has an older null
    # marker, MinIO leaves the object visible, so it is not asked that either.
    is_ignored = is_suspended and any(item[:3] == (key["Key"], "null", "DeleteMarkers") for item in versions)
    # A delete by version removes that version. For a null marker, MinIO answers so only if that is the
    # current version in a suspended bucket.
    is_kept = version.get("VersionId") == "null" and any(
        item[:3] == (version["Key"], "null", "DeleteMarkers") and not (is_suspended and item[3])
        for item in versions
    )
    choices = [
        (5, "put_object", key | {"Body": b"%d" % step}),
        (3, "get_object", chance.choice([key, version])),
        (4 * (is_there and not is_ignored), "delete_object", key),
        (6 * (bool(named) and not is_kept), "delete_object", version | bypass),
        (
            2,
            "copy_object",
            key | {"CopySource": (stored["Key"], stored.get("VersionId")), "MetadataDirective": "REPLACE"},
        ),
        (1, "put_object_tagging", stored | {"Tagging": {"TagSet": [{"Key": "step", "Value": str(step)}]}}),
        (1, "get_object_tagging", stored),
        (
            1,
            "put_bucket_versioning",
            {"VersioningConfiguration": {"Status": chance.choice(["Enabled", "Suspended"])}},
        ),
        (3 * has_lock, "put_object_retention", stored | {"Retention": retention} | bypass),
        (1 * has_lock, "get_object_retention", stored),
        (
            2 * has_lock,
            "put_object_legal_hold",
            stored | {"LegalHold": {"Status": chance.choice(["ON", "OFF", "OFF"])}},
        ),
    ]
    return chance.choices(choices, [weight for weight, *_ in choices])[0][1:]


def excused(ours, theirs, is_suspended):
    # x-amz-delete-marker says that a delete has made or removed a marker, whatever the bucket's state.
    if is_suspended and ours[0] == 200 and ours[1]["DeleteMarker"]:
        return theirs == (200, ours[1] | {"DeleteMarker": None})
    return (ours, theirs) in [
        # A version that object lock protects gives "Access Denied (403 Forbidden)".
        ((403, "AccessDenied"), (400, "InvalidRequest")),
        # The list of errors has these codes with these statuses.
        ((409, "InvalidBucketState"), (400, "InvalidBucketState")),
        ((404, "NoSuchObjectLockConfiguration"), (400, "NoSuchObjectLockConfiguration")),
    ]


def run(chance, servers, bucket, steps, has_lock, seen):
    sides = [Side(server, bucket) for server in servers]
    for server in servers:
        server.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=has_lock)
    versions, is_suspended = [], False
    for step in range(steps):
        operation, arguments = request(chance, step, versions, has_lock, is_suspended)
        ours, theirs = (side.ask(step, operation, arguments) for side in sides)
        assert ours == theirs or excused(ours, theirs, is_suspended), (
            bucket,
            step,
            operation,
            arguments,
            versions,
            ours,
            theirs,
        )
        seen[operation, ours[0]] += 1
        if operation == "put_bucket_versioning" and ours[0] == 200:
            is_suspended = arguments["VersioningConfiguration"]["Status"] == "Suspended"
        ours, theirs = (side.state() for side in sides)
        assert ours == theirs, (bucket, step, operation, arguments, versions, ours, theirs)
        versions = ours[0]
    surety("prune", "--keep-last", "1000000")
    objects = [[item for item in side.state()[0] if item[2] == "Versions"] for side in sides]
    assert objects[0] == objects[1], objects


def main(seed, steps):
    keys = {
        "aws_access_key_id": os.environ["MINIO_ACCESS_KEY"],
        "aws_secret_access_key": os.environ["MINIO_SECRET_KEY"],
    }
    servers, seen = [s3, client(endpoint_url=os.environ["MINIO_URL"], **keys)], collections.Counter()
    for round in range(6):
        run(random.Random(f"{seed} {round}"), servers, f"round-{round}", steps // 6, round % 3 == 2, seen)
    print(sorted(seen.items()))
    for wanted in [
        ("delete_object", 403),
        ("get_object", 405),
        ("put_object_retention", 403),
        ("copy_object", 200),
    ]:
        assert seen[wanted] > 0, wanted


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))

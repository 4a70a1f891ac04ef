"""The collections of `service-quota` and `service-files`; see `docs/internals/quota.md`."""

import hashlib

from pymongo import IndexModel

FORMAT_VERSION = 1
TREE_DATABASE, FILES_DATABASE = "quota", "files"

CONTAINER, DATA, LINK = "container", "data", "link"
ROOT = "root"
# Pseudo-parents: of subtrees that are being deleted, and of copies that are being built.
TRASH, STAGING = "trash", "staging"
OWN_SCHEME = "downrange:"

BUCKETS = 16**5
# A range of values can use the index on `delta`, and `$ne` would walk all of it.
HAS_DELTA = {"$or": [{"delta": {"$gt": 0}}, {"delta": {"$lt": 0}}]}
HAS_QUOTA = {"quota": {"$gte": 0}}
UNHARVESTED = {"harvested": False}

_DAY_S = 86_400


def _sparse(field: str, *, unique: bool = False) -> IndexModel:
    return IndexModel(field, sparse=True, unique=unique)


TREE_COLLECTIONS = {
    "nodes": [
        IndexModel([("parent", 1), ("name", 1)], unique=True),
        IndexModel([("storageBucket", 1), ("storageID", 1)], sparse=True),
        _sparse("storageID", unique=True),
        _sparse("delta"),
        _sparse("quota"),
    ],
    "deletedNodeEvents": [IndexModel("lastModified", expireAfterSeconds=30 * _DAY_S)],
    "harvestStates": [],
    "reservations": [],
    "journal": [
        IndexModel("requests.id"),
        _sparse("unsent"),
        IndexModel("sent", expireAfterSeconds=_DAY_S),
    ],
    "control": [],
}
FILES_COLLECTIONS = {
    "artifacts": [
        IndexModel([("uriBucket", 1), ("_id", 1)]),
        IndexModel([("lastModified", 1), ("uriBucket", 1)], partialFilterExpression=UNHARVESTED),
        _sparse("file"),
    ],
    "deletedArtifactEvents": [IndexModel("lastModified", expireAfterSeconds=30 * _DAY_S)],
    "fs.files": [_sparse("metadata.keepUntil")],
    "fs.chunks": [IndexModel([("files_id", 1), ("n", 1)], unique=True)],
}


def bucket_of(uri: str) -> str:
    return hashlib.sha1(uri.encode(), usedforsecurity=False).hexdigest()[:5]


def bucket_ranges(count: int) -> list[tuple[str, str]]:
    """Splits all buckets into `count` even ranges, each given by its first and last bucket."""
    edges = [BUCKETS * index // count for index in range(count + 1)]
    return [(f"{edges[index]:05x}", f"{edges[index + 1] - 1:05x}") for index in range(count)]
